import pytest
import torch

from torchbss.ops import differences


@pytest.mark.parametrize("block", [2**21, 30])
def test_gradients_are_the_same_in_blocks(block, monkeypatch, generator):
    monkeypatch.setattr(differences, "_BLOCK", block)
    z, weights = (torch.rand(shape, generator=generator).double() for shape in ((2, 5), (5, 3)))
    slopes = differences.central(lambda z: z.square() @ weights, z, 0.1)
    torch.testing.assert_close(slopes, 2 * z.unsqueeze(2) * weights)
