"""Upper bounds on the probability of failure, after Auffray, Barbillon and Marin.

Each takes a finished `Result`, or a `Problem` and `data` in any form that `estimate` takes, so no
call is spent twice. All but `binomial` take the simulator for a path of the Gaussian process,
and take a `model` of your own as `estimate` does.
"""

from torchbss.bounds.region import importance_sampling
from torchbss.bounds.two_stage import Verdict, verdict
from torchbss.bounds.without_calls import Bound, binomial, chebyshev, credible, markov

__all__ = [
    "Bound",
    "Verdict",
    "binomial",
    "chebyshev",
    "credible",
    "importance_sampling",
    "markov",
    "verdict",
]
