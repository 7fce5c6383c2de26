"""The weighted points on which a run is refined, and when they are drawn again."""

from collections.abc import Callable

from torchbss.criteria.cloud import Cloud
from torchbss.integration.sampler import POOL_SIZE, WIDENING, Sampler
from torchbss.methods.protocol import Run

_RENEWAL = 6  # calls after which the pool is drawn again; more as the data grow


def _health(cloud: Cloud) -> tuple[float, float]:
    wide = cloud.widened(WIDENING).weighing
    return wide.effective_size, wide.mass


class Pool:
    """`aim` may move the threshold on each new cloud; `quantile` does so."""

    def __init__(self, run: Run, size: int, aim: Callable[[Cloud], Cloud] | None = None) -> None:
        self.run, self.size, self.aim = run, max(size, POOL_SIZE), aim or (lambda cloud: cloud)
        self.cloud: Cloud | None = None
        self.used = False  # whether calls were chosen on it, after which it flatters the surrogate

    @property
    def stale(self) -> bool:
        """Whether calls have come since it was drawn. It may miss a mode that they have shown."""
        return self.drawn_at < len(self.run.data.z)

    def renewed(self) -> Cloud:
        belief = self.run.belief() if self.cloud is None else self.cloud.belief
        self.sampler = Sampler(belief, self.size, self.run.generator, self.cloud)
        cloud = self.sampler.draw(belief)
        self.drawn_at, self.first_health, self.used = len(self.run.data.z), _health(cloud), False
        self.cloud = self.aim(cloud)
        return self.cloud

    def current(self) -> Cloud:
        """Under the newest belief, and drawn again if that has moved away from it."""
        if self.cloud is None:
            return self.renewed()
        reshaped = self.cloud.belief.cuts != self.run.belief().cuts
        self.cloud = self.aim(self.cloud.under(self.run.belief()))
        (size, mass), (first_size, first_mass) = _health(self.cloud), self.first_health
        n = len(self.run.data.z)
        aged = self.used and n - self.drawn_at >= max(_RENEWAL, n / 10)
        if reshaped or aged or size < first_size / 3 or not 0.2 < mass / first_mass < 5:
            return self.renewed()
        return self.cloud
