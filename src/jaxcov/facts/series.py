"""What a distribution can be of: levels, changes, arc changes and permanent earnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.facts.blocks import EVERY_WAVE, ObservedBlock, Terms, Waves


class Observations(NamedTuple):
    """A series in one block."""

    values: Float[np.ndarray, "dates people"]  # NaN where there is none
    seen: Bool[np.ndarray, "dates people"]
    weight: Float[np.ndarray, "dates people"] | None
    dates: Waves = EVERY_WAVE
    later: Waves | None = None  # where a change ends

    @property
    def filled(self) -> Float[np.ndarray, "dates people"]:
        return np.where(self.seen, self.values, 0)

    def terms(self, tables: list[np.ndarray]) -> Terms:
        """Return these tables, after one that marks the observations."""
        return Terms([self.seen, *tables], self.weight, self.dates, self.later)


class Series(NamedTuple):
    """With `x = exp(y)`, which is 0 in a period with no earnings, the kinds are

    level       y_t
    change      y_(t+k) - y_t
    arc         (x_(t+k) - x_t) / ((x_(t+k) + x_t) / 2), unless both are 0
    permanent   the log of the mean of x over three years, up to and including t
    """

    kind: str
    lag: int | None = None

    @property
    def is_centred(self) -> bool:
        """Whether its values lack the variable's mean, as a block's `y` does."""
        return self.lag is None

    def name(self, stem: str) -> str:
        """Name a fact of this series, as in `p90_change[5]`."""
        name = stem if self.kind == "level" else f"{stem}_{self.kind}"
        return name if self.lag is None else f"{name}[{self.lag}]"

    def within(self, block: ObservedBlock) -> Observations:
        if self.kind == "level":
            return Observations(block.y, block.seen, block.weight)
        if self.lag is None:
            return Observations(block.permanent, ~np.isnan(block.permanent), block.weight)
        earlier, later = block.pairs(self.lag)
        if self.kind == "change":
            values = block.y[later] - block.y[earlier]
        else:
            before = block.earnings[earlier]
            after = block.earnings[later]
            with np.errstate(invalid="ignore"):  # from 0 to 0 is no change
                values = 2 * (after - before) / (after + before)
        return Observations(values, ~np.isnan(values), block.weight_at(later), earlier, later)


LEVELS = Series("level")
