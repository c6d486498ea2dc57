"""The weighting matrices: one rule for the observed sample and for every replicate."""

from __future__ import annotations

from types import ModuleType
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxcov.distance.prediction import Target, WeightRoot
from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.inference.whitening import inverse_root
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.resampling import Replicate
from jaxcov.moments.variance import ROWS_PER_MOMENT, OmegaFactor, SamplingVariance
from jaxcov.runtime.arrays import AnyArray

# These start as weights by counts, for the first fit that gives the real ones.
FROM_MODEL = ("model-diagonal", "model-optimal")
WEIGHTS = ("identity", "counts", "diagonal", "optimal", *FROM_MODEL)
# A sampling variance this small beside the square of y's variance is rounding error.
_NO_VARIANCE = 1e-22

_Moments = TypeVar("_Moments", bound=MomentSet)


class Weighting(eqx.Module):
    """One kind of weights, as a rule that gives any sample its `W = root' root`.

    In each method, `people` counts those behind each moment, and `xp` is numpy or jax.numpy. The
    `variance` may be None unless the rule `needs_variance`.
    """

    least_variance: Float[AnyArray, ""]
    kind: str = eqx.field(static=True)
    centred: bool = eqx.field(static=True)
    least_people: int = eqx.field(static=True)

    @classmethod
    def of(cls, moments: MomentSet, kind: str) -> Weighting:
        return cls(
            least_variance=np.array(_NO_VARIANCE * moments.typical_variance**2),
            kind=kind,
            centred=moments.are_centred_products,
            least_people=min(moments.min_count, 2),
        )

    @property
    def needs_variance(self) -> bool:
        """Whether the weights come from the moments' sampling variance."""
        return self.kind in ("diagonal", "optimal")

    def usable(
        self, people: Float[AnyArray, " moments"], variance: SamplingVariance | None
    ) -> Bool[AnyArray, " moments"]:
        """Mark the moments that can be given a weight."""
        usable = people >= self.least_people
        if self.centred and self.kind not in ("identity", "counts"):
            usable &= people > 2  # the centred products of two people are equal
        if self.needs_variance:
            assert variance is not None
            usable &= variance.own_variances() > self.least_variance
        return usable

    def root(
        self,
        people: Float[AnyArray, " moments"],
        usable: Bool[AnyArray, " moments"],
        variance: SamplingVariance | None,
        xp: ModuleType,
    ) -> WeightRoot:
        """Compute the root. It is 0 where not `usable`, and NaN if Omega is singular."""
        if self.kind == "identity":
            return usable.astype(float)
        if not self.needs_variance:
            # Weights by counts are scaled to a mean of 1.
            counts = people * usable
            return xp.sqrt(counts * usable.sum() / counts.sum())
        assert variance is not None
        if self.kind == "diagonal":
            return usable * xp.where(usable, variance.variances(), 1) ** -0.5
        both_usable = usable & usable[:, None]
        omega = xp.where(both_usable, variance.omega(), xp.eye(len(usable)))
        return inverse_root(omega, xp) * usable

    def target(
        self, replicate: Replicate, variance: SamplingVariance | None, xp: ModuleType
    ) -> Target:
        """Weight a replicate's moments."""
        usable = self.usable(replicate.people, variance)
        root = self.root(replicate.people, usable, variance, xp)
        return Target(replicate.values, root, replicate.cell_weights, replicate.cell_averages)


def weigh(moments: _Moments, kind: str) -> tuple[_Moments, WeightRoot]:
    """Return the observed moments that can be weighted this way, and the root of their weights."""
    require_choice("weighting", kind, WEIGHTS)
    rule = Weighting.of(moments, kind)
    n_units = moments.n_units
    # Each of these calls refuses if the moments lack what the weights need.
    if rule.needs_variance:
        moments.known_variance()
    elif kind in FROM_MODEL:
        moments.counts("Weighting by the model")
    elif kind == "counts":
        moments.counts("Weighting by counts")

    usable = rule.usable(_people(moments), moments.variance)
    if not usable.all():
        reason = "for having no sampling variance to weight by, as when they rest on two people"
        moments = moments.keep(usable, reason)
    if kind == "optimal":
        lack = too_few_rows(moments)
        if lack is not None:
            raise JaxcovError(f"{lack} Use {option('weights', 'diagonal')}, or fewer moments.")
        if n_units and n_units <= len(moments):
            raise _singular_omega(len(moments), n_units)
    root = rule.root(_people(moments), np.ones(len(moments), bool), moments.variance, np)
    if np.isnan(root).any():
        raise _singular_omega(len(moments), n_units)
    return moments, root


def _singular_omega(n_moments: int, n_units: int | None) -> JaxcovError:
    size = f" ({n_moments:,} moments on {n_units:,} independent units)" if n_units else ""
    return JaxcovError(
        f"The covariance of the moments is singular{size}, so optimal weights do not exist. "
        f"Use {option('weights', 'diagonal')}, or fewer moments."
    )


def too_few_rows(moments: MomentSet) -> str | None:
    """Say why the Omega in a suppressed file cannot be inverted, if it cannot."""
    factor = moments.variance
    if not isinstance(factor, OmegaFactor) or len(factor.steps) >= ROWS_PER_MOMENT * len(moments):
        return None
    return (
        f"This Omega rests on {len(factor.steps):,} groups of people. Its inverse needs "
        f"{ROWS_PER_MOMENT} for each of the {len(moments):,} moments, or standard errors would be "
        "too small."
    )


def _people(moments: MomentSet) -> Float[np.ndarray, " moments"]:
    """Count the people behind each moment. Where that is unknown, there are taken to be enough."""
    return np.full(len(moments), np.inf) if moments.n is None else moments.n
