"""The higher cumulants of weighted sums of one component's shocks, in closed form.

The shocks `e_r` have mean 0 and variance 1, as in `simulation/shocks.py`. Take sums
`L_i = sum_r a_ir e_r`. If the shocks are independent, with the cumulants `kappa_k`, then

    cum(L_1, ..., L_k) = kappa_k sum_r a_1r ... a_kr.

With GARCH or a variance by person, the shocks' sizes are dependent, but a product in which some
shock stands only once still has the mean 0. The third cumulant is then as above, and

    cum(L_1, ..., L_4) = sum over the three pairings (ij)(kl) of sum_rq a_ir a_jr K_rq a_kq a_lq,

where `K_rq = E[e_r^2 e_q^2] - 1` for `r != q`, and `K_rr = E[e_r^4] / 3 - 1`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.likelihood.bayes.mixtures import mixtures_from
from jaxcov.models.distributions import BY_PERSON
from jaxcov.models.recursion import powers
from jaxcov.runtime.arrays import AnyArray

_Values = Float[Array, " values"]  # of the parameters that `shock_slots` declares
_ByShock = Float[Array, "cumulants shocks"]
_ByPairing = Float[Array, "3 cumulants shocks"]


class Exposures(NamedTuple):
    """For each of some cumulants, how its factors respond to a run of consecutive shocks."""

    effects: Float[Array, "factors cumulants shocks"]  # of a shock of 1
    variance: _ByShock
    age: Int[AnyArray, "cumulants shocks"]  # periods since the first such shock


class ShockLaw(NamedTuple):
    """A kind of distribution, apart from its values."""

    family: str  # "normal", "t", "mixture", "arch" or "garch"
    by_person: bool

    @classmethod
    def of(cls, kind: str) -> ShockLaw:
        family = kind.removesuffix(BY_PERSON).removesuffix("+")
        return cls(family or "normal", kind.endswith(BY_PERSON))

    @property
    def has_memory(self) -> bool:
        return self.family in ("arch", "garch")

    @property
    def highest_order(self) -> float:
        """That of the cumulants that are known here."""
        return 4 if self.has_memory or self.by_person else math.inf

    def has_cumulant(self, order: int) -> bool:
        """Only a mixture may be skewed."""
        return order % 2 == 0 or self.family == "mixture"

    def has_moment(self, values: Sequence[float], order: int) -> bool:
        """Whether `E[e^order]` is finite, however old the process, for an even `order`.

        GARCH needs `E[(arch z^2 + garch)^(order / 2)] < 1`, where `z` is standard normal.
        """
        if self.family == "t":
            return values[0] > order
        if not self.has_memory:
            return True
        arch = values[0]
        garch = values[1] if self.family == "garch" else 0.0
        half = order // 2
        of_z = _normal_moments(0.0, 1.0, order)[::2]
        terms = [
            math.comb(half, k) * arch**k * garch ** (half - k) * of_z[k] for k in range(half + 1)
        ]
        return sum(terms) < 1

    def cumulants(
        self, values: _Values, exposures: Exposures, n_periods: int
    ) -> Float[Array, " cumulants"]:
        """Give each set of factors its joint cumulant. No shock is `n_periods` old."""
        effects, variance, _ = exposures
        order = len(effects)
        dispersion = values[-1] if self.by_person else 0.0
        if self.by_person:
            values = values[:-1]
        if self.has_memory:
            shared = _garch_cumulants(values, exposures, n_periods)
        else:
            scaled = math.prod(effects) * _root_power(variance, order)
            shared = _cumulant(self._moments(values, order)) * scaled.sum(axis=1)
        if not self.by_person:
            return shared
        # A person's scale has `E[scale^k] = exp(k (k - 2) dispersion^2 / 8)`.
        excess = jnp.expm1(order * (order - 2) * dispersion**2 / 8)
        if order == 3:
            return (1 + excess) * shared
        first, second = _pair_weights(exposures)
        if_normal = (first.sum(axis=2) * second.sum(axis=2)).sum(axis=0)
        return (1 + excess) * shared + excess * if_normal

    def _moments(self, values: _Values, order: int) -> list:
        """List `E[e^k]` for `k` from 0 to `order`."""
        if self.family == "t":
            return _student_moments(values[0], order)
        if self.family == "normal":
            return _normal_moments(0.0, 1.0, order)
        weight, mean, deviation = mixtures_from(values, (len(values) // 3 + 1, 1))[0]
        return [(weight * each).sum() for each in _normal_moments(mean, deviation, order)]


def _normal_moments(mean: AnyArray, deviation: AnyArray, order: int) -> list:
    """`m_k = mean m_(k-1) + (k - 1) deviation^2 m_(k-2)`."""
    moments = [1.0, mean]
    for k in range(2, order + 1):
        moments.append(mean * moments[-1] + (k - 1) * deviation**2 * moments[-2])
    return moments


def _student_moments(df: Float[Array, ""], order: int) -> list:
    """With a variance of 1, `m_k = (k - 1) (df - 2) / (df - k) m_(k-2)`, if `df` is above `k`."""
    moments: list = [1.0, 0.0]
    for k in range(2, order + 1):
        moments.append((k - 1) * (df - 2) / jnp.where(df > k, df - k, jnp.nan) * moments[-2])
    return moments


def _cumulant(moments: list) -> Float[Array, ""]:
    """The last of `kappa_n = m_n - sum over 0 < k < n of C(n - 1, k - 1) kappa_k m_(n-k)`."""
    kappa = [0.0]
    for n in range(1, len(moments)):
        lower = sum(math.comb(n - 1, k - 1) * kappa[k] * moments[n - k] for k in range(1, n))
        kappa.append(moments[n] - lower)
    return jnp.asarray(kappa[-1])


def _root_power(variance: _ByShock, order: int) -> _ByShock:
    """`variance^(order / 2)`, with finite derivatives at 0."""
    if order % 2 == 0:
        return variance ** (order // 2)
    is_positive = variance > 0
    return jnp.where(is_positive, jnp.where(is_positive, variance, 1) ** (order / 2), 0)


def _pair_weights(exposures: Exposures) -> tuple[_ByPairing, _ByPairing]:
    """Weight the squared shocks by factors 0 and `j`, and by the other two, for `j` of 1 to 3."""
    effects, variance, _ = exposures
    others = effects[1:]
    rest = jnp.roll(others, 1, axis=0) * jnp.roll(others, 2, axis=0)
    return effects[0] * others * variance, rest * variance


def _garch_cumulants(
    values: _Values, exposures: Exposures, n_periods: int
) -> Float[Array, " cumulants"]:
    """The fourth cumulants, where the conditional variance `v` starts at 1.

    With `a` for `arch`, `b` for `garch`, and `s_r` for the variance of `v` at the age `r`,

        s_r = 2 a^2 + ((a + b)^2 + 2 a^2) s_(r-1),   from s_0 = 0,
        K_rr = s_r,   K_r(r+k) = (2 a + (3 a + b) s_r) (a + b)^(k-1).
    """
    arch = values[0]
    garch = values[1] if len(values) > 1 else 0.0
    persistence = arch + garch
    growth = powers(persistence**2 + 2 * arch**2, n_periods)
    by_age = 2 * arch**2 * (np.tri(n_periods, k=-1) @ growth)
    spread = by_age[exposures.age]
    with_next = 2 * arch + (3 * arch + garch) * spread

    n_shocks = spread.shape[1]
    apart = np.arange(n_shocks)[:, None] - np.arange(n_shocks)  # the later shock less the earlier
    decay = jnp.where(apart > 0, powers(persistence, n_shocks)[np.maximum(apart - 1, 0)], 0)
    first, second = _pair_weights(exposures)
    with_later = first * (second @ decay) + second * (first @ decay)
    return (spread * first * second + with_next * with_later).sum(axis=(0, 2))
