"""A fit's intervals by inverting its score tests. They are found when they are first wanted."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.curves import Curve, ScoreSet
from jaxcov.inference.inversion import Range, invert
from jaxcov.inference.refitting import Refitter
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

USUAL_LEVEL = 0.95
# Beyond this, an autoregression's variance overflows, and says nothing.
_LARGEST_ROOT = 1.5


@dataclass(frozen=True, eq=False)
class ScoreIntervals:
    test: Refitter | None  # None in a loaded result
    unidentified: Collection[str] = ()  # whatever their values, and so not searched
    by_level: dict[float, dict[str, ScoreSet]] = field(default_factory=dict)
    # From the search at the usual level. They give a loaded result its other levels.
    curves: dict[str, Curve] = field(default_factory=dict)

    @classmethod
    def of(cls, test: Refitter, unidentified: Bool[np.ndarray, " k"]) -> ScoreIntervals:
        return cls(test, np.array(test.bound.names)[unidentified].tolist())

    def at(self, level: float) -> dict[str, ScoreSet]:
        """For each free parameter."""
        if level not in self.by_level:
            self.by_level[level] = self._search(level) if self.test else self._interpolate(level)
        return self.by_level[level]

    @in_float64
    def of_functions(
        self,
        functions: Condition,
        numbers: np.ndarray,
        limits: Float[np.ndarray, "numbers 2"],
        level: float,
        *,
        with_p_values: bool,
    ) -> list[ScoreSet]:
        """For these entries of `functions`, which can take no values beyond the `limits`."""
        assert self.test is not None
        critical, also = _critical(level), (0.0,) if with_p_values else ()
        searches = invert(self.test, functions, numbers, Range(limits, limits), critical, also)
        return [ScoreSet(each.curve().pieces(critical), each.p_value(0.0)) for each in searches]

    @in_float64
    def _search(self, level: float) -> dict[str, ScoreSet]:
        assert self.test is not None
        bound, critical = self.test.bound, _critical(level)
        columns = np.flatnonzero(~np.isin(bound.names, list(self.unidentified)))
        roots = np.isin(
            bound.names, [name for declaration in bound.declarations for name in declaration.roots]
        )
        largest = np.where(roots, np.maximum(_LARGEST_ROOT, 1.2 * np.abs(self.test.x)), np.inf)
        limits = np.clip([-largest, largest], bound.lower, bound.upper).T
        within = Range(limits[columns], np.column_stack([bound.lower, bound.upper])[columns])
        sets = {}
        for search in invert(self.test, None, columns, within, critical, also=(0.0,)):
            name, curve = bound.names[search.number], search.curve()
            pieces = curve.pieces(critical)
            if bound.squared[search.number]:
                pieces = tuple(map(_roots, pieces))
                curve = curve._replace(values=np.sqrt(curve.values), reach=_roots(curve.reach))
            sets[name] = ScoreSet(pieces, search.p_value(0.0))
            if level == USUAL_LEVEL:
                self.curves[name] = curve
        return sets

    def _interpolate(self, level: float) -> dict[str, ScoreSet]:
        saved_level, saved = next(iter(self.by_level.items()))
        if saved and not self.curves:
            raise JaxcovError(
                f"This result was saved with score intervals at {saved_level:.0%} only. Fit it "
                f"again, or use {option('method', 'wald')}."
            )
        critical = _critical(level)
        return {
            name: own._replace(pieces=self.curves[name].pieces(critical))
            for name, own in saved.items()
        }


def _critical(level: float) -> float:
    return float(scipy.special.ndtri(0.5 + level / 2))


def _roots(ends: tuple[float, float]) -> tuple[float, float]:
    return max(ends[0], 0) ** 0.5, max(ends[1], 0) ** 0.5
