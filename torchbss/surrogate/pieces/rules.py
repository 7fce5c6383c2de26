"""Where each piece rules, from what its process predicts at the other pieces' calls.

With failure above, the output is taken to be the largest of its pieces. A piece that would exceed
some call's value is held down there. Either a partner takes over where it is the smaller one,
which is a kink; or a switch does, which a classifier has to learn.
"""

from dataclasses import dataclass

import numpy as np

from torchbss.surrogate import tuning


@dataclass(frozen=True)
class Rule:
    partners: frozenset[int]  # this piece counts only as far as they are at least as large
    rivals: frozenset[int]  # and only on its own side of the switch to these


def infer(
    excess: np.ndarray, labels: np.ndarray, decisive: np.ndarray, vague: np.ndarray
) -> list[Rule]:
    """`excess` `(pieces, n)`: each piece's prediction less each call's value, in deviations.

    `decisive` is where a piece predicts failure at a safe call, and `vague` where it needs a switch
    because it knows too little to rule failure out.
    """
    pieces, above = range(len(excess)), excess > tuning.SURPRISE

    def exceeds(piece: int, other: int) -> bool:
        own = excess[piece, labels == other]
        return bool(own.min() > -tuning.SURPRISE and np.median(own) > 1)

    # Two pieces meet in such a kink if each lies above the other's calls.
    partners = [
        {
            j
            for j in pieces
            if j != k
            and exceeds(j, k)
            and (above[k, labels == j].any() or (exceeds(k, j) and above[j, labels == k].any()))
        }
        for k in pieces
    ]
    rules = []
    for piece in pieces:
        held = (excess[sorted(partners[piece])] < tuning.SURPRISE).any(0)
        beyond = (above[piece] & decisive[piece]) | (excess[piece] > tuning.CONTRADICTION)
        rivals = set(labels[(beyond | vague[piece]) & ~held].tolist())
        rivals |= {other for other in pieces if piece in partners[other]} - partners[piece]
        rules.append(Rule(frozenset(partners[piece]), frozenset(rivals - {piece})))
    return rules


def sides(rules: list[Rule], piece: int) -> np.ndarray:
    """At each piece's calls: -1 if `piece` lies below the value, +1 if above, else 0."""
    rule = rules[piece]
    below = [
        other != piece and other not in rule.rivals and not rule.partners
        for other in range(len(rules))
    ]
    return np.array(
        [1 if piece in other.partners else -int(b) for other, b in zip(rules, below, strict=True)]
    )


def across_switches(rules: list[Rule]) -> list[set[int]]:
    """More cut sets: where the pieces on all sides of a switch fail, its place is of no account."""
    cuts = []
    for piece, rule in enumerate(rules):
        family = {piece, *rule.rivals}
        if rule.rivals and all(rules[other].rivals <= family for other in rule.rivals):
            cuts.append(family.union(*(rules[other].partners for other in family)))
    return cuts
