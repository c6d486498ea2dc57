"""A fit's intervals by inverting its score tests. They are found when they are first wanted."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.curves import Curve, ScoreSet
from jaxcov.inference.inversion import Range, invert
from jaxcov.inference.refitting import Refitter
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

USUAL_LEVEL = 0.95
# Beyond this, an autoregression's variance overflows, and says nothing.
_LARGEST_ROOT = 1.5
# The search for a root may still go this many times as far as its estimate.
_BEYOND_ESTIMATE = 1.2


@dataclass(frozen=True, eq=False)
class ScoreIntervals:
    """One fit's confidence sets at each level so far, and the means to find more."""

    test: Refitter | None  # it runs the score tests; None in a loaded result
    unidentified: Collection[str] = ()  # whatever their values, and so not searched
    by_level: dict[float, dict[str, ScoreSet]] = field(default_factory=dict)
    # From the search at the usual level. They give a loaded result its other levels.
    curves: dict[str, Curve] = field(default_factory=dict)

    @classmethod
    def of(cls, refitter: Refitter, unidentified: Bool[np.ndarray, " k"]) -> ScoreIntervals:
        return cls(refitter, np.array(refitter.bound.names)[unidentified].tolist())

    def at(self, level: float) -> dict[str, ScoreSet]:
        """Give the confidence set of each free parameter that is identified."""
        if level not in self.by_level:
            if self.test is None:
                self.by_level[level] = self._interpolate(level)
            else:
                self.by_level[level] = self._search(self.test, level)
        return self.by_level[level]

    @in_float64
    def of_functions(
        self,
        functions: Condition,
        numbers: Int[np.ndarray, " numbers"],
        limits: Float[np.ndarray, "numbers 2"],
        level: float,
        *,
        with_p_values: bool,
    ) -> list[ScoreSet]:
        """Find the confidence sets of these entries of `functions`, which lie within `limits`."""
        assert self.test is not None
        critical = _critical(level)
        also = (0.0,) if with_p_values else ()
        searches = invert(self.test, functions, numbers, Range(limits, limits), critical, also)
        return [ScoreSet(each.curve().pieces(critical), each.p_value(0.0)) for each in searches]

    @in_float64
    def _search(self, refitter: Refitter, level: float) -> dict[str, ScoreSet]:
        """Invert the tests of the coordinates, and turn their sets into the parameters'."""
        bound = refitter.bound
        critical = _critical(level)
        searched = np.flatnonzero(~np.isin(bound.names, list(self.unidentified)))
        bounds = np.column_stack([bound.lower, bound.upper])
        within = Range(_limits(refitter)[searched], bounds[searched])

        sets = {}
        for search in invert(refitter, None, searched, within, critical, also=(0.0,)):
            name = bound.names[search.number]
            curve = search.curve()
            pieces = curve.pieces(critical)
            if bound.squared[search.number]:
                pieces = tuple(_square_roots(piece) for piece in pieces)
                curve = curve._replace(
                    values=np.sqrt(curve.values), reach=_square_roots(curve.reach)
                )
            sets[name] = ScoreSet(pieces, search.p_value(0.0))
            if level == USUAL_LEVEL:
                self.curves[name] = curve
        return sets

    def _interpolate(self, level: float) -> dict[str, ScoreSet]:
        """Read a loaded result's confidence sets off its saved curves."""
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


def _limits(refitter: Refitter) -> Float[np.ndarray, "k 2"]:
    """Give the lowest and highest value to try: the bounds, or less for an autoregressive root."""
    bound = refitter.bound
    roots = [name for declaration in bound.declarations for name in declaration.roots]
    largest_root = np.maximum(_LARGEST_ROOT, _BEYOND_ESTIMATE * np.abs(refitter.x))
    largest = np.where(np.isin(bound.names, roots), largest_root, np.inf)
    return np.clip([-largest, largest], bound.lower, bound.upper).T


def _critical(level: float) -> float:
    """Give the two-sided critical value of a normal statistic."""
    return float(scipy.special.ndtri(0.5 + level / 2))


def _square_roots(ends: tuple[float, float]) -> tuple[float, float]:
    lower, upper = ends
    return max(lower, 0) ** 0.5, max(upper, 0) ** 0.5
