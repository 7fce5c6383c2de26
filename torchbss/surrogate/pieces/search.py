"""The search for the partition of the calls into smooth pieces that has the most evidence."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from torchbss.surrogate.pieces.evidence import Evidence, log_student

PIECE_COST = 8.0  # in log evidence: what a further piece must gain
_SEEDS = 18  # calls from which a group is grown, in each round
_POOL = 90  # calls among which it grows; reassignment then finds the rest
_TRIALS = 3  # grown groups that are scored in full
_ROUNDS = 4


def groups(labels: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


class Search:
    def __init__(self, evidence: Evidence, z: np.ndarray, rng: np.random.Generator) -> None:
        self.evidence, self.z, self.rng = evidence, z, rng

    def score(self, labels: np.ndarray) -> float:
        parts = groups(labels)
        sizes = np.array([len(rows) for rows in parts])
        mixing = sizes @ np.log(sizes / len(labels))
        return sum(self.evidence.best(rows)[0] for rows in parts) + mixing - PIECE_COST * len(parts)

    def _densities(self, labels: np.ndarray) -> np.ndarray:
        """`(pieces, n)`, with each piece's share of the calls."""
        return np.array(
            [self.evidence.predictive(rows) + math.log(len(rows)) for rows in groups(labels)]
        )

    def reassigned(self, labels: np.ndarray) -> np.ndarray:
        """Move each call to the piece that predicts it best, while that helps."""
        for _ in range(5):
            moved = np.unique(labels)[self._densities(labels).argmax(0)]
            if self.score(moved) <= self.score(labels):
                break
            labels = moved
        return labels

    def extended(self, labels: np.ndarray) -> np.ndarray:
        """With labels for the calls after the first `len(labels)`."""
        for row in range(len(labels), len(self.z)):
            alone = self.evidence.best(np.array([row]))[0] - PIECE_COST
            densities = self._densities(labels)[:, row]
            known = np.unique(labels)[densities.argmax()]
            labels = np.append(labels, known if densities.max() > alone else labels.max() + 1)
        return labels

    def _grown(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Subsets that a prior of their own explains better than the whole group's does.

        From each seed and with each prior, the best predicted call is added, again and again.
        """
        rival, count = self.evidence.predictive(rows), min(_SEEDS, len(rows))
        pool = rows if len(rows) <= _POOL else self.rng.choice(rows, _POOL, replace=False)
        priors = [hypothesis for hypothesis in self.evidence.hypotheses if hypothesis.grows]
        covariances = np.array([prior.covariance[pool[:, None], pool] for prior in priors])
        which = np.repeat(np.arange(len(priors)), count)
        errors, slopes = (
            np.array([getattr(p, name)[pool] for p in priors])[which]
            for name in ("values", "log_slopes")
        )
        variances = np.einsum("kii->ki", covariances)[which]
        chains, steps = np.arange(len(which)), min(len(pool) - 1, 3 * self.z.shape[1] + 14)
        floor, factors = 1e-13 * variances, np.zeros((len(which), steps, len(pool)))
        picks, gains = np.zeros((len(which), steps), int), np.zeros((len(which), steps))
        squares, taken = np.zeros((len(which), 1)), np.zeros(errors.shape, bool)
        seeds = np.concatenate([self.rng.choice(len(pool), count, replace=False) for _ in priors])
        distances, spans = cdist(self.z[pool], self.z[pool], "sqeuclidean"), np.zeros(errors.shape)
        for step in range(steps):
            densities = np.where(
                taken, -np.inf, log_student(errors, variances, squares, step) + slopes
            )
            # Until a plane is fixed, like values mislead: the calls on all boundaries have them.
            nearness = np.where(taken, -np.inf, -spans)
            blind = (step <= self.z.shape[1]) & (chains % 3 > 0) & (which > 0)
            merits = np.where(blind[:, None], nearness, densities)
            picks[:, step] = pick = merits.argmax(1) if step else seeds
            spans += distances[pick]
            gains[:, step] = densities[chains, pick] - rival[pool[pick]]
            root = np.sqrt(variances[chains, pick])[:, None]
            earlier = factors[chains, :step, pick][:, None] @ factors[:, :step]
            factors[:, step] = column = (covariances[which, pick] - earlier[:, 0]) / root
            innovation = errors[chains, pick][:, None] / root
            errors, squares = errors - column * innovation, squares + innovation**2
            variances, taken[chains, pick] = np.maximum(variances - column**2, floor), True
        # The rival has seen each call's neighbours, so it is credited with the group's first ones.
        totals = np.where(
            np.arange(steps) <= self.z.shape[1],
            0,
            gains.cumsum(1) - gains[:, : self.z.shape[1] + 1].sum(1, keepdims=True),
        )
        totals = np.where(which[:, None] == 0, gains.cumsum(1), totals)  # a constant has no slopes
        seen: list[set[int]] = []
        for chain in np.argsort(-totals.max(1)):
            subset = set(pool[picks[chain, : totals[chain].argmax() + 1]].tolist())
            if totals[chain].max() <= 0 or len(seen) == _TRIALS:
                return
            if all(len(subset & other) < 0.75 * len(subset | other) for other in seen):
                seen.append(subset)
                yield np.array(sorted(subset))

    def _moves(self, labels: np.ndarray, settled: set[bytes]) -> Iterator[np.ndarray]:
        for first, second in itertools.combinations(np.unique(labels), 2):
            yield np.where(labels == second, first, labels)
        for rows in groups(labels):
            if len(rows) < 4 or rows.tobytes() in settled:
                continue
            settled.add(rows.tobytes())
            worst = rows[np.argsort(self.evidence.predictive(rows)[rows])]
            for subset in (worst[:1], worst[:2], rows[-1:], *self._grown(rows)):
                trial = labels.copy()
                trial[subset] = labels.max() + 1
                yield self.reassigned(trial) if len(subset) > 2 else trial

    def improved(self, labels: np.ndarray) -> np.ndarray:
        """Merge and split pieces, the best move first."""
        labels, settled = self.reassigned(labels), set[bytes]()
        for _ in range(_ROUNDS):
            best = max(
                [labels, np.zeros_like(labels), *self._moves(labels, settled)], key=self.score
            )
            if best is labels:
                break
            labels = self.reassigned(best)
        return labels
