"""Columns of the data that a model's variances and effects depend on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError

# In a tie, this name is the experience at which a shock arrives or an effect acts.
EXPERIENCE = "h"
NEAREST = "nearest"
# Of more distinct combinations than this, only those are kept that lie furthest in some direction.
_MOST_CORNERS = 128


@dataclass(frozen=True)
class Covariate:
    """A value for each person and period, for `ByCovariates` or a tie, where a name is not enough.

    Args:
        name: What the model calls it.
        of: A column of the data, or an expression such as `"firm != lag(firm)"`. The default is
            the column `name`.
        missing: What stands in where it is missing, as before a person's first row: a number, or
            "nearest" for their last known value, or else their first.
    """

    name: str
    _: KW_ONLY
    of: str | None = None
    missing: float | str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise JaxcovError(f"Name a covariate with text, not {self.name!r}.")
        if self.name == EXPERIENCE:
            raise JaxcovError(
                f"{EXPERIENCE} stands for experience. Give the covariate another name, with "
                f'of="{EXPERIENCE}" for that column.'
            )
        is_number = isinstance(self.missing, Real) and math.isfinite(self.missing)
        if not is_number and self.missing not in (None, NEAREST):
            raise JaxcovError(
                f'For the covariate {self.name}, missing is a number or "{NEAREST}", not '
                f"{self.missing!r}."
            )


@dataclass(frozen=True, eq=False)
class CovariatePaths:
    """Some histories of the covariates: people's own, or the means of groups of people."""

    definitions: tuple[Covariate, ...]
    # The periods run from `first` on, after one column that stands for all earlier ones.
    first: int
    values: Float[np.ndarray, "paths 1+periods covariates"]  # NaN where unknown
    # The most extreme combinations that anyone has. Variances must be positive at these.
    corners: Float[np.ndarray, "corners covariates"]
    # Unknown values are put this far between the corners. They must make no difference.
    blend: Float[np.ndarray, "#1+periods covariates"] | float = 0.0
    subperiods: int = 1  # of the model's, in each of these periods

    @classmethod
    def unknown(cls, definitions: tuple[Covariate, ...], count: int) -> CovariatePaths:
        """Make `count` paths of which nothing is known. They serve to name the parameters."""
        values = np.full((count, 1, len(definitions)), np.nan)
        return cls(definitions, 0, values, corners=np.zeros((1, len(definitions))))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.definitions)

    def take(self, paths: Int[np.ndarray, " some"]) -> CovariatePaths:
        return replace(self, values=self.values[paths])

    def numbered(self) -> Int[np.ndarray, " paths"]:
        """Number the paths, so that those which are the same have the same number."""
        rows = np.nan_to_num(self.values, nan=np.inf).reshape(len(self.values), -1) + 0.0
        # Each row's bytes become one key, which sorts far faster than a row of numbers.
        keys = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel()
        _, number = np.unique(keys, return_inverse=True)
        return number

    def at(
        self, periods: Int[np.ndarray, " periods"], names: Sequence[str]
    ) -> Float[np.ndarray, "paths periods names"]:
        """Give some covariates in these periods, with a stand-in for each unknown value."""
        middle = self.corners.mean(axis=0)
        stand_in = middle + self.blend * (self.corners.max(axis=0) - middle)
        filled = np.where(np.isnan(self.values), stand_in, self.values)
        columns = np.clip(periods // self.subperiods - self.first + 1, 0, filled.shape[1] - 1)
        return filled[:, columns][..., [self.names.index(name) for name in names]]

    def extremes(self, names: Sequence[str]) -> Float[np.ndarray, "corners names"]:
        """Give the distinct corners of some covariates."""
        return np.unique(self.corners[:, [self.names.index(name) for name in names]], axis=0)


def corners_of(
    rows: Float[np.ndarray, "rows covariates"],
) -> Float[np.ndarray, "corners covariates"]:
    """Keep the combinations of covariates at which a linear function may be lowest."""
    known = rows[~np.isnan(rows).any(axis=1)]
    keys = np.ascontiguousarray(known + 0.0).view(f"V{8 * rows.shape[1]}").ravel()
    distinct = known[np.unique(keys, return_index=True)[1]]
    size = rows.shape[1]
    if len(distinct) <= (_MOST_CORNERS if size > 1 else 2):
        return distinct
    others = np.random.default_rng(0).normal(size=(_MOST_CORNERS * (size - 1), size))
    spread = np.where(np.ptp(distinct, axis=0) > 0, np.ptp(distinct, axis=0), 1)
    directions = np.vstack([np.eye(size), -np.eye(size), others]) / spread
    furthest = {int((distinct @ direction).argmax()) for direction in directions}
    return distinct[sorted(furthest)]
