"""Li, Bect and Vazquez (2012), Table 4: the second cantilever."""

from benchmarks import common
from benchmarks.papers.bss_2017 import table


def main() -> None:
    # 19 calls at each of five levels give the paper's mean of 104.
    rows = [
        ("cantilever_2012", "bayesian_subset_simulation", 1000, {"evaluations_per_stage": 19}),
        ("cantilever_2012", "bayesian_subset_simulation", 1000, {}),
        ("cantilever_2012", "subset_simulation", 1000, {}),
    ]
    table(rows, common.parser(__doc__, seeds=50).parse_args())


if __name__ == "__main__":
    main()
