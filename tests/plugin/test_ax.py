"""The criteria in Ax. The contour is a + b = 14."""

import numpy as np
import pytest
import torch

import torchbss as bss
from tests.helpers import python
from torchbss.acquisition import ax_generator, qLogEFF, qLogSUR

pytest.importorskip("ax")

from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec

pytestmark = pytest.mark.filterwarnings("ignore")

POINTS = 0.1 + 9.9 * torch.rand(100, 2, generator=torch.Generator().manual_seed(0)).double()
QUICK = {"num_restarts": 2, "raw_samples": 128}


def generator(criterion=qLogSUR, threshold=14.0, **options):
    options = {"particles": POINTS} | options if criterion is qLogSUR else options
    return ax_generator(criterion, threshold=threshold, optimizer_kwargs=QUICK, **options)


def by_hand(**settings):
    options = {"threshold": 14.0, "particles": POINTS}
    own = {"botorch_acqf_class": qLogSUR, "botorch_acqf_options": options} | settings
    return GeneratorSpec(
        Generators.BOTORCH_MODULAR, own, {"model_gen_options": {"optimizer_kwargs": QUICK}}
    )


def client_of(spec, objective="y", constraints=None, scale=1.0, awkward=False, count=16):
    client, scaling = Client(random_seed=0), "log" if awkward else "linear"
    mesh = {"mesh": 3.0} if awkward else {}
    parameters = [ChoiceParameterConfig(name, [3.0], "float") for name in mesh]
    parameters += [RangeParameterConfig("a", (0.1, 10.0), "float", scaling=scaling)]
    client.configure_experiment([*parameters, RangeParameterConfig("b", (0.0, 10.0), "float")])
    client.configure_optimization(objective, constraints)
    for a, b in POINTS[:count].tolist():
        values = {"y": scale * (a + b), "u": a, "v": 50 * b + 7, "cost": 100 + 3 * a}
        used = {
            name: (v, 0.0) for name, v in values.items() if name in objective + str(constraints)
        }
        client.complete_trial(client.attach_trial({"a": a, "b": b} | mesh), used)
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("contour", [spec])]))
    return client


def proposal(client):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        (point,) = client.get_next_trials(1).values()
    return np.array([point["a"], point["b"]])


@pytest.mark.parametrize(
    ("spec", "settings"),
    [
        (generator(), {"objective": "-y", "awkward": True}),
        (generator(qLogEFF, 14e-6), {"scale": 1e-6}),
        (generator(qLogEFF, 14.14), {"objective": "-u - 0.02 * v"}),
    ],
    ids=["log and fixed parameters", "small units", "minimised sum"],
)
def test_it_proposes_points_on_the_contour(spec, settings):
    assert proposal(client_of(spec, **settings)).sum() == pytest.approx(14, abs=0.7)


@pytest.mark.slow
def test_particles_go_through_axs_transforms():
    named = {"b": [7.0, 7.0], "a": [6.99, 7.01]}
    client = client_of(generator(particles=named), awkward=True)
    proposal(client)
    function = client._generation_strategy.adapter.generator._acquisition.acqf
    np.testing.assert_allclose(function._particles, [[np.log10(a), 7] for a in named["a"]])
    with pytest.raises(ValueError, match="a particle has a value"):
        proposal(client_of(generator(particles=-POINTS), awkward=True))


@pytest.mark.slow
def test_outcome_constraints_are_respected():
    a, b = proposal(client_of(generator(qLogEFF), constraints=["cost <= 118"]))
    assert a < 6.1 and a + b == pytest.approx(14, abs=0.7)


@pytest.mark.slow
def test_a_system_of_metrics():
    spec = generator(
        threshold={"u": 1e3, "v": 107}, side={"v": "below"}, particles=[[5, 1.99], [6, 2.0]]
    )
    client = client_of(spec, "u, v")
    proposal(client)
    function = client._generation_strategy.adapter.generator._acquisition.acqf
    assert function._h[1].abs().min() < 3 and function._outputs[1].sign == -1
    with pytest.raises(Exception, match="dict of their thresholds"):
        proposal(client_of(generator(), "u, v"))


def test_bad_arguments_are_refused_at_once():
    for error, words, given in [
        (TypeError, "particles", {}),
        (TypeError, "kappa", {"particles": POINTS, "kappa": 1}),
        (ValueError, "shape", {"particles": POINTS[0]}),
        (ValueError, "transforms", {"particles": POINTS, "generator_kwargs": {"transforms": []}}),
    ]:
        with pytest.raises(error, match=words):
            ax_generator(qLogSUR, threshold=1.0, **given)


@pytest.mark.slow
def test_a_client_resumes_in_a_new_process(tmp_path):
    client = client_of(generator(), awkward=True)
    first = proposal(client)
    client.save_to_json_file(str(tmp_path / "ax.json"))
    code = """
import sys, torchbss.acquisition
assert "ax" not in sys.modules
from ax.api.client import Client
client = Client.load_from_json_file(sys.argv[1])
(point,) = client.get_next_trials(1).values()
pending = client._generation_strategy.adapter.generator._acquisition.acqf.X_pending
print(point["a"] + point["b"], pending[0, 1].item())
"""
    total, pending = map(float, python(code, tmp_path / "ax.json").split()[:2])
    assert total == pytest.approx(14, abs=1) and pending == pytest.approx(first[1])


@pytest.mark.parametrize("objective", ["y", "-y"])
def test_a_generator_made_by_hand_still_works(objective, recwarn):
    client = client_of(by_hand(transforms=[]), objective, count=8)
    first, second = proposal(client), proposal(client)
    assert first.sum() == pytest.approx(14, abs=2.5) and np.linalg.norm(first - second) > 0.1
    assert not [w for w in recwarn if w.category is bss.TorchBSSWarning]


@pytest.mark.parametrize(
    ("words", "spec", "settings"),
    [
        ("wrong units", by_hand(), {"constraints": ["cost <= 200"]}),
        ("constraints are ignored", by_hand(transforms=[]), {"constraints": ["cost <= 200"]}),
        ("minimised sum", by_hand(transforms=[]), {"objective": "-u - v"}),
        ("least noise", by_hand(transforms=[]), {"scale": 1e-4}),
    ],
)
def test_it_warns_where_it_would_mislead(words, spec, settings):
    with pytest.warns(bss.TorchBSSWarning, match=words):
        proposal(client_of(spec, **settings))
