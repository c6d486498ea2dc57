"""The weighting matrices: one rule for the observed sample and for every replicate."""

from __future__ import annotations

from types import ModuleType
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.prediction import Target
from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.inference.whitening import inverse_root
from jaxcov.models.cells import AnyArray
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.resampling import Replicate
from jaxcov.moments.variance import ROWS_PER_MOMENT, OmegaFactor, SamplingVariance

# These start as weights by counts, for the first fit that gives the real ones.
FROM_MODEL = ("model-diagonal", "model-optimal")
WEIGHTS = ("identity", "counts", "diagonal", "optimal", *FROM_MODEL)
# A sampling variance this small beside the square of y's variance is rounding error.
_NO_VARIANCE = 1e-22

_Moments = TypeVar("_Moments", bound=MomentSet)


class Weighting(eqx.Module):
    """`W = root' root`. `xp` is numpy or jax.numpy."""

    least_variance: AnyArray
    kind: str = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    least_people: int = eqx.field(static=True)

    @classmethod
    def of(cls, moments: MomentSet, kind: str) -> Weighting:
        least = np.array(_NO_VARIANCE * moments.typical_variance**2)
        return cls(least, kind, moments.are_centred_products, min(moments.min_count, 2))

    @property
    def needs_variance(self) -> bool:
        return self.kind in ("diagonal", "optimal")

    def usable(self, people: AnyArray, variance: SamplingVariance) -> Bool[AnyArray, " moments"]:
        usable = people >= self.least_people
        if self.centred and self.kind not in ("identity", "counts"):
            usable &= people > 2
        if self.needs_variance:
            usable &= variance.own_variances() > self.least_variance
        return usable

    def root(
        self, people: AnyArray, usable: AnyArray, variance: SamplingVariance, xp: ModuleType
    ) -> Float[AnyArray, "*moments moments"]:
        """A vector if it is diagonal. It is 0 where not `usable`, and NaN if Omega is singular."""
        if self.kind == "identity":
            return usable.astype(float)
        if not self.needs_variance:
            return xp.sqrt(people * usable * usable.sum() / (people * usable).sum())
        if self.kind == "diagonal":
            return usable * xp.where(usable, variance.variances(), 1) ** -0.5
        omega = xp.where(usable & usable[:, None], variance.omega(), xp.eye(len(usable)))
        return inverse_root(omega, xp) * usable

    def target(self, replicate: Replicate, variance: SamplingVariance, xp: ModuleType) -> Target:
        root = self.root(replicate.people, self.usable(replicate.people, variance), variance, xp)
        return Target(replicate.values, root, replicate.cell_weights, replicate.cell_averages)


def weigh(moments: _Moments, kind: str) -> tuple[_Moments, np.ndarray]:
    """The observed moments that can be weighted this way, and their `root`."""
    require_choice("weighting", kind, WEIGHTS)
    rule, units = Weighting.of(moments, kind), moments.n_units
    if rule.needs_variance:
        moments.known_variance()
    elif kind != "identity":
        moments.counts("Weighting by " + ("the model" if kind in FROM_MODEL else "counts"))
    if not (keep := rule.usable(_n(moments), moments.variance)).all():  # type: ignore[arg-type]
        reason = "for having no sampling variance to weight by, as when they rest on two people"
        moments = moments.keep(keep, reason)
    if kind == "optimal" and (lack := too_few_rows(moments)):
        raise JaxcovError(f"{lack} Use {option('weights', 'diagonal')}, or fewer moments.")
    root = np.array(np.nan)
    if not (kind == "optimal" and units and units <= len(moments)):
        root = rule.root(_n(moments), np.ones(len(moments), bool), moments.variance, np)  # type: ignore[arg-type]
    if np.isnan(root).any():
        size = f" ({len(moments):,} moments on {units:,} independent units)" if units else ""
        raise JaxcovError(
            f"The covariance of the moments is singular{size}, so optimal weights do not exist. "
            f"Use {option('weights', 'diagonal')}, or fewer moments."
        )
    return moments, root


def too_few_rows(moments: MomentSet) -> str | None:
    """Why the Omega in a suppressed file can't be inverted, if so."""
    factor = moments.variance
    if not isinstance(factor, OmegaFactor) or len(factor.steps) >= ROWS_PER_MOMENT * len(moments):
        return None
    return (
        f"This Omega rests on {len(factor.steps):,} groups of people. Its inverse needs "
        f"{ROWS_PER_MOMENT} for each of the {len(moments):,} moments, or errors would be too small."
    )


def _n(moments: MomentSet) -> np.ndarray:
    return np.full(len(moments), np.inf) if moments.n is None else moments.n
