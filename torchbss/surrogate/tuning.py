"""The tuned numbers of the fitter, each with what it trades.

Tolerances of rounding, and the lists of priors that are tried, stay beside their formulas.
"""

import math
from dataclasses import dataclass

# What a deviation means.
SURE = 3.0  # deviations at which a side counts as known; more costs calls, fewer misses failures
SURPRISE = 4.0  # an error of this many deviations is not chance; fewer refits and splits too often
TAIL = 1.5  # times β²: added to SURE² where inputs are common, so doubt there stays negligible
SAME_POINT = 1e-6  # in standard normal space: a second call this near says nothing new
UNREACHED = 1e6  # on a model's scale: it stands for an infinite value

# When work is done again, as the factor by which the calls have grown. Sooner costs time, and later
# costs calls.
ALWAYS_REFIT = 80  # up to this many calls, the hyperparameters are fitted after each
REFIT, CHOICE, SEARCH = 1.04, 1.15, 1.1  # hyperparameters; the choice of model; pieces
PROMPT = 1.01  # any of these, after a surprise
EAGER = 6  # plus d: up to this many calls, the model of a piece is chosen again after each
STEPS, STEPS_WARM, STEPS_TRIAL = 40, 12, 30  # of L-BFGS: a fit; one from the last; one to compare
MOST_COMPARED = 200  # models are compared on at most this many calls, or 3 d
# A trial fit ends once two steps gain less than the first number. It is given up once it would stay
# the second number behind the best model, even if it gained the third times as much again.
TRIAL = 0.1, 6.0, 2.0
MOVED = 0.05  # a search has changed the pieces if it gave this share of the calls to others

# What a richer model must gain, in -2 log likelihood. Less fits chance, and more costs calls.
DEPARTURE = 3.0  # each difference from the plain model
ANGLE = 5.0  # each angle of learnt axes
ORIGIN = 6.0  # the fitted origin of a logarithm
LOCAL_VARIANCE = 12.0  # a variance that changes from place to place
PIECE = 8.0  # each further piece; this one is in log evidence
POLE = 3 * PIECE  # the same for a pole
ACTIVE = 0.2  # an axis counts if its rate is at least this share of the largest
MOST_TURNED_INPUTS = 40  # with more, a run has too few calls to learn the axes
CENSORING = 6.0  # taking failed values as bounds; this one is in the likelihood of the sides
SCATTER = 6.0  # scatter, in a model that could interpolate

# Many inputs. The priors trade finding a few strong inputs early against fitting chance.
FEW_INPUTS = 20  # with no more, a run soon has the calls to fit a slope and a length to each
SIZE_SD, SIZE_FREEDOM = 1.2, 4.0  # Student's law of the logarithm of a curve's variance
LENGTH_SD = 0.5  # of a log length, round what its curve's size implies
FITTED_INPUTS, SMOOTH_AXES = 300, 48  # more of either cost time, and have not predicted better
NEGLIGIBLE = 0.05  # curves that together have this share of the scatter's variance join it

# Gradients. With up to the first number of inputs, each slope is a row of the model. With more, it
# sees the second number of axes. More of any of the three cost time, and may save calls.
GRADIENT_INPUTS, GRADIENT_AXES, MOST_TANGENTS = 24, 9, 340

# A coarse model is used if its squared correlation with the fine values is at least the first
# number, with at most the second chance. It then sets the inputs' expected sizes, but for the first
# share, which guards against inputs that it lacks; and is itself the second times all of theirs.
COARSE_AGREES, COARSE_WEIGHTS = (0.6, 0.005), (0.2, 10.0)

# Many outputs. Modelling more of them, and more of them apart, costs time and may save calls.
RISES = 3  # a limit is far if it lies beyond so many more rises like the highest so far
NEARER = 0.5  # a call that leaves this share of the gap to a limit without a model has it looked at
RARER = 5.0  # a limit needs no model if its squared distance exceeds the nearest by this squared
MOST_OWN, MOST_KERNELS = 6, 3  # limits with a model of their own; kernels that the others share
# The share of the probability that earns such a model; the share of the other limits from which
# failure is spread over many; and the share that then earns one.
OWN_SHARES = 1e-3, 0.1, 0.2
STANDING = 2.0  # on the share of a limit that has one already, and on an envelope's allowance
ROUGHER = 20.0  # columns whose errors are this many times those of others get another kernel
FITTED_OUTPUTS = 16, 64  # a shared kernel is fitted to d columns, within these limits
ALIKE, MOST_CHAINED = 0.995, 2000  # the correlation of columns that are nearly the same; how many
# The errors of an envelope may be this many times those of its columns, if they are nearly the same
# and if not. It must fail this many times as far out as each does, but for a minor share of them.
ENVELOPE, BEYOND, MINOR = (1.5, 0.7), 1.05, 0.02

# States of an input, or combinations of them, that are tried or modelled one by one. More costs
# calls, and fewer takes more counts for quantities.
MOST_STATES = 64

# Calibration. A longer memory and a higher cap make the interval safer, and cost calls.
RECENT = 5, 1 / 8  # errors fade over this many calls, or this share of all, whichever is more
LARGEST_ERROR = 10.0  # in deviations: larger errors count as this, and mark a probe as odd
LOCAL_CALLS, NEIGHBOURS = 20, 6  # the fewest calls for a local variance; and those it averages
LEAST_VARIANCE = 0.04  # the lowest local factor

# Probes and pieces. Looser limits find more pieces, and split more smooth outputs.
HINT = 0.8  # a surprising probe that has less than this share of its predicted margin is a lead
RADIUS = 0.7  # of the calls round a new piece, and at most half the way to another piece's
SMALLEST_RADIUS = 0.02  # a piece with less room is taken for an error of the simulator
NEAR = 1.5  # calls within this distance beyond the nearest failure are not far out
EARLY_PIECE_INPUTS = 20  # with more, pieces are sought only once the calls would test two planes
CHEAP_PIECE_INPUTS = 10  # a new piece takes d + 3 calls; up to here any surprise is worth them
SLIGHT = 0.1  # with more inputs, a miss of less than this share of the margin is not
DEEP_CALLS = 2  # with more inputs, so many surprises deep in failure are passed over
# Values may level off if, with so many calls on each side, failures have this share of their depth.
CENSORED_CALLS, LEVELLED = 8, 0.9
# That is evident if they have less than this share of it, in so many calls beyond doubt; and if the
# model misses them by this share of their depth.
EVIDENT, MISSED = (0.5, 4), 0.15
HIDDEN = 2.0  # on the deviations of a model that then sees only its errors towards safety
# No piece is sought among values that span this many first margins, or fill more decades than this.
WIDE_RANGE, DECADES = 1e6, 7
# Mean log densities of leave-one-out predictions: a piece can be modelled; its growth needs no new
# search; no call is from another piece; and the gain that shows one process to have been distorted.
SHARP, EXACT, FLAWLESS, SHARPER = 1.5, 4.0, 8.0, 2.0
KEPT = 0.8  # the share of the calls, the best predicted, to which a rival model is fitted
# Round another piece's safe call, a piece that is safe by more than the first number of deviations
# has them narrowed, until it is safe by the second. Narrowing more may hide its failures, and less
# spends calls on chances that no call can rule out.
THINNED = 2.0, 14.0
CONTRADICTION = 30.0  # a call that is missed by so many deviations is not from that piece
# Steps of rounding, over the values' spread, from which they count as noise; from which they would
# seem to be pieces; and from which only the side of the threshold is learnt.
FELT, COARSE, STAIRS = 1e-3, 0.03, 0.3
# A jump at the threshold shows in this many pairs of close calls on opposite sides, if their slopes
# are this many times those on one side.
JUMP_PAIRS, JUMP_RATIO = 4, 6.0


@dataclass
class Schedule:
    """When work is done again. While it changes nothing, the wait doubles, up to the `latest`."""

    soonest: float
    latest: float
    growth: float = 1.0
    done_at: int = 0

    def due(self, calls: int, at_most: float = math.inf) -> bool:
        return calls >= min(self.growth, at_most) * self.done_at

    def done(self, calls: int, changed: bool) -> None:
        self.done_at, longer = calls, min(self.growth**2, self.latest)
        self.growth = self.soonest if changed else max(self.soonest, longer)


def tested_plane(dimension: int) -> int:
    """The calls that fix a plane and test it twice."""
    return dimension + 3


def first_calls(dimension: int) -> int:
    """The smallest first design: enough to tell a plane from anything else. With many inputs it
    is only a start, as calls near failure teach the same slopes, and teach them where they matter.
    """
    return min(dimension, FEW_INPUTS + 2) + 5


def early_calls(dimension: int) -> int:
    """The calls that show an output's usual spread. Later ones crowd round the limit state."""
    return 2 * first_calls(dimension) - 6
