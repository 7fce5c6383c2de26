"""The search for the partition of the calls into smooth pieces that has the most evidence."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from torchbss.surrogate import tuning
from torchbss.surrogate.pieces.evidence import Evidence
from torchbss.surrogate.pieces.growing import grow

_POOL = 90  # calls among which it grows; reassignment then finds the rest
_TRIALS = 6  # grown groups that are scored in full
_ROUNDS = 4


def groups(labels: np.ndarray) -> list[np.ndarray]:
    return [(labels == label).nonzero()[0] for label in sorted(set(labels.tolist()))]


def without_states(labels: np.ndarray, in_states: np.ndarray) -> np.ndarray:
    """A group that lies in states where the largest group is rare joins that group. An effect for
    each state explains it, with no switch to be learnt. `in_states` is a mask `(n, s)`.
    """
    parts, labels = sorted(groups(labels), key=len), labels.copy()
    apart = 2 * in_states[parts[-1]].sum(0) < in_states.sum(0)
    for rows in parts[:-1]:
        if in_states[rows][:, apart].any(1).mean() > tuning.KEPT:
            labels[rows] = labels[parts[-1][0]]
    return labels


class Partitioner:
    def __init__(self, evidence: Evidence, z: np.ndarray, rng: np.random.Generator) -> None:
        self.evidence, self.z, self.rng = evidence, z, rng

    def score(self, labels: np.ndarray) -> float:
        parts = groups(labels)
        sizes = np.array([len(rows) for rows in parts])
        mixing = sizes @ np.log(sizes / len(labels))
        return (
            sum(self.evidence.best(rows)[0] for rows in parts) + mixing - tuning.PIECE * len(parts)
        )

    def _densities(self, labels: np.ndarray) -> np.ndarray:
        """`(pieces, n)`, with each piece's share of the calls."""
        return np.array(
            [self.evidence.predictive(rows) + math.log(len(rows)) for rows in groups(labels)]
        )

    def reassigned(self, labels: np.ndarray) -> np.ndarray:
        """Move each call to the piece that predicts it best, while that helps."""
        score = self.score(labels)
        for _ in range(_ROUNDS + 1):
            moved = np.unique(labels)[self._densities(labels).argmax(0)]
            if (moved == labels).all() or (found := self.score(moved)) <= score:
                break
            labels, score = moved, found
        return labels

    def extended(self, labels: np.ndarray) -> np.ndarray:
        """With labels for the calls after the first `len(labels)`."""
        for row in range(len(labels), len(self.z)):
            alone = self.evidence.best(np.array([row]))[0] - tuning.PIECE
            densities = self._densities(labels)[:, row]
            known = np.unique(labels)[densities.argmax()]
            labels = np.append(labels, known if densities.max() > alone else labels.max() + 1)
        return labels

    def _grown(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Subsets that a prior of their own explains better than the whole group's does."""
        pool = rows if len(rows) <= _POOL else self.rng.choice(rows, _POOL, replace=False)
        priors = [hypothesis for hypothesis in self.evidence.hypotheses if hypothesis.grows]
        picks, densities = grow(priors, self.z, pool, self.rng)
        # The rival has seen each call's neighbours, so a chain is judged from when it catches up.
        totals = (densities - self.evidence.predictive(rows)[picks]).cumsum(1)
        totals -= np.minimum.accumulate(totals.clip(max=0), axis=1)
        seen: list[set[int]] = []
        for chain in np.argsort(-totals.max(1)):
            subset = set(picks[chain, : totals[chain].argmax() + 1].tolist())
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
