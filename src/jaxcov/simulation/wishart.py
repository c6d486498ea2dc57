"""The Gaussian shortcut: a sample's sums and products, drawn without its people.

The people who leave after the same date have a Wishart matrix of products, which Bartlett's
decomposition draws at a cost that depends only on the number of dates. A constant goes in front of
the dates, so the matrix holds their count and their sums too. The moments that follow have the
distribution of a full panel's.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Key

from jaxcov.distance.overidentification import MOST_EXACT
from jaxcov.distance.prediction import Target
from jaxcov.errors import JaxcovError
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.covariances import Covariances, Sums
from jaxcov.moments.formed_omega import FormedOmega
from jaxcov.moments.tile_influence import omega_times
from jaxcov.moments.variance import OwnTerms
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import replicate_key
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.hardware import on_cpu
from jaxcov.simulation.population import StratumPatterns, pooled
from jaxcov.simulation.sources import Measure, SampleSource
from jaxcov.simulation.truth import Truth
from jaxcov.simulation.variates import KEYS_PER_WISHART, wishart

# Early leavers need only small matrices, so long panels are drawn at a few sizes.
_DATES_PER_SIZE = 24
_MOST_SIZES = 4  # each takes its own time to compile

_Moments = Float[Array, " moments"]
# The sums of `v v'` over people, where `v` is a 1 followed by a standard normal for each date.
_Products = Float[Array, "size size"]


class ShortcutDesign(NamedTuple):
    """When people leave, and which moment each pair of dates adds to.

    Each stratum's dates count from its first, and are padded to the most that any has.
    """

    leavers: Float[AnyArray, "strata dates"]  # the people last seen then
    moment: Int[AnyArray, "strata dates dates"]  # one past the last moment where there is none
    people: Float[AnyArray, " moments"]  # behind each moment


@final
class Wisharts(SampleSource):
    """Draws samples that are only moments. All the true models share their standard normals."""

    design: ShortcutDesign
    roots: Float[AnyArray, "strata truths dates dates"]  # of the covariance, lower triangular
    raw_products: bool = eqx.field(static=True)
    wide: bool = eqx.field(static=True)  # all dates at once, where a CPU takes one at a time

    @compiling.drawing_kernel
    def draw(
        self,
        seed: Int[Array, ""],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
        at_once: int,
    ) -> list[Float[Array, "chunk moments"]]:
        def replicate(number: Int[Array, ""]) -> list[_Moments]:
            return self._moments(replicate_key(seed, number))

        return map_first(replicate, numbers, count, at_once)

    def _moments(self, key: Key[Array, ""]) -> list[_Moments]:
        leavers, moment, people = self.design
        n_truths = self.roots.shape[1]

        def add(totals: Float[Array, "moments truths 3"], stratum: tuple) -> tuple[Array, None]:
            own_keys, own_leavers, own_moment, roots = stratum
            sums = _stratum_sums(own_keys, own_leavers, roots, self.wide)
            return totals.at[own_moment].add(sums, mode="drop"), None

        # Splitting straight into this shape gives the same keys, but takes seconds to compile.
        keys = jax.random.split(key, leavers.size * KEYS_PER_WISHART).reshape(*leavers.shape, -1)
        nothing = jnp.zeros((len(people), n_truths, 3))
        totals, _ = jax.lax.scan(add, nothing, (keys, leavers, moment, self.roots))
        statistic = Covariances(raw_products=self.raw_products)
        by_truth = [Sums(people, people, people, *totals[:, truth].T) for truth in range(n_truths)]
        return [statistic.finish(sums, jnp)[0] for sums in by_truth]


def _stratum_sums(
    keys: Key[Array, "dates keys"],
    leavers: Float[Array, " dates"],
    roots: Float[Array, "truths dates dates"],
    wide: bool,
) -> Float[Array, "dates dates truths 3"]:
    """Draw, by `s` and `t`, the sums of `y_s`, `y_t` and `y_s y_t` over those there at `t`.

    With `y = root z` and `z` standard normal, these are linear in the products of `(1, z)`. Those
    who are there at `t` leave then or later, so their products add up from the last date back.
    """
    n_dates = len(leavers)
    # For each date, the weights on (1, z) that give 1, and each true model's y at that date.
    weights = jnp.pad(roots.swapaxes(0, 1), ((0, 0), (1, 0), (1, 0))).at[:, 0, 0].set(1)
    add_leavers = _add_all_dates if wide else _add_date_by_date

    n_sizes = min(_MOST_SIZES, math.ceil(n_dates / _DATES_PER_SIZE))
    edges = [k * n_dates // n_sizes for k in range(n_sizes + 1)]
    products = jnp.zeros((n_dates + 1, n_dates + 1))
    parts = []
    for first, end in reversed(list(pairwise(edges))):
        size = end + 1  # the constant, and the dates before `end`
        own = slice(first, end)
        products, part = add_leavers(
            products[:size, :size], keys[own], leavers[own], weights[own, :, :size]
        )
        parts.append(jnp.pad(part, ((0, 0), (0, 0), (0, n_dates - end))))
    # By date t: the sums of (1, each model's y_t) times (1, z).
    crossed = jnp.concatenate(parts[::-1])
    sum_s = jnp.einsum("ksa,ta->stk", roots, crossed[:, 0, 1:])
    sum_t = crossed[:, 1:, 0]
    sum_st = jnp.einsum("ksa,tka->stk", roots, crossed[:, 1:, 1:])
    return jnp.stack(jnp.broadcast_arrays(sum_s, sum_t, sum_st), axis=-1)


def _add_date_by_date(
    later: _Products,
    keys: Key[Array, "dates keys"],
    leavers: Float[Array, " dates"],
    weights: Float[Array, "dates rows size"],
) -> tuple[_Products, Float[Array, "dates rows size"]]:
    """Add these dates' leavers to those who leave `later`.

    Return the products of them all, and each date's `weights` times those of the people there.
    """

    def step(products: _Products, date: tuple) -> tuple[_Products, Array]:
        own_keys, people, own_weights = date
        staying = jax.lax.cond(
            people > 0,
            lambda: products + wishart(own_keys, people, len(products)),
            lambda: products,
        )
        return staying, own_weights @ staying

    return jax.lax.scan(step, later, (keys, leavers, weights), reverse=True)


def _add_all_dates(
    later: _Products,
    keys: Key[Array, "dates keys"],
    leavers: Float[Array, " dates"],
    weights: Float[Array, "dates rows size"],
) -> tuple[_Products, Float[Array, "dates rows size"]]:
    """Do what `_add_date_by_date` does with no loop, for a GPU."""
    each = jax.vmap(partial(wishart, size=len(later), wide=True))(keys, leavers)
    staying = later + jax.lax.cumsum(each, reverse=True)
    return staying[0], weights @ staying


@final
class NormalMeasure(Measure):
    """Takes the fourth moments from the true normal process, since the sample has no people.

    It is its own sampling variance.
    """

    design: ShortcutDesign
    covariances: Float[AnyArray, "strata dates dates"]
    root: Float[AnyArray, " moments"]  # of the weights
    omega: Float[AnyArray, "moments moments"]  # None if the moments are many

    def take(self, sample: _Moments) -> tuple[Target, None]:
        return Target(sample, self.root), None

    def variance(self, sample: _Moments, sums: None, formed: bool) -> "NormalMeasure | FormedOmega":
        if self.omega is None:
            return self
        return FormedOmega(self.omega, psi=jnp.zeros((len(self.omega), 0)))

    def squares_of(self, matrix: Float[Array, "moments k"]) -> tuple[Float[Array, "k k"], OwnTerms]:
        return self.covariance_of(matrix), OwnTerms(0.0, 0.0)

    def times(self, matrix: Float[Array, "moments k"]) -> Float[Array, "moments k"]:
        return omega_times(self.covariance_of, matrix)

    def covariance_of(self, matrix: Float[Array, "moments k"]) -> Float[Array, "k k"]:
        """Return `matrix' Omega matrix`, without forming `Omega`.

        Each column makes a quadratic form in a person's history, and Isserlis's theorem, as in
        `_omega`, gives the covariance of two such forms.
        """
        leavers, moment, people = self.design
        forms = jnp.pad(matrix.T / people, ((0, 0), (0, 1)))  # 0 for the pairs with no moment
        dates = np.arange(leavers.shape[1])

        def add(total: Float[Array, "k k"], stratum: tuple) -> tuple[Array, None]:
            own_leavers, own_moment, covariance = stratum
            there = jnp.cumsum(own_leavers[::-1])[::-1]
            # Those who count at both of two dates are there at the later one.
            at_both = there[np.maximum.outer(dates, dates)]
            form = forms[:, own_moment]
            turned = covariance @ form
            paired = form @ (at_both * covariance) + at_both * turned.swapaxes(1, 2)
            return total + jnp.tensordot(paired, turned, ((1, 2), (1, 2))), None

        nothing = jnp.zeros((len(forms), len(forms)))
        total, _ = jax.lax.scan(jax.checkpoint(add), nothing, (leavers, moment, self.covariances))
        return total


def make_wisharts(
    truths: list[Truth], strata: list[StratumPatterns], moments: CovarianceSet
) -> Wisharts:
    """Prepare to draw these `moments` of people with these patterns, under each true model."""
    for stratum in strata:
        arrives = stratum.seen[:, 1:] & ~stratum.seen[:, :-1]
        if arrives.any():
            raise JaxcovError(
                "The Gaussian shortcut needs people who start with their cohort and never return "
                "once they leave, but this panel has gaps or late starts. Use full panels."
            )
    n_dates = max(len(stratum.moment) for stratum in strata)
    leavers = []
    for stratum in strata:
        by_dates_seen = np.bincount(stratum.seen.sum(axis=1), stratum.weight, n_dates + 1)
        leavers.append(by_dates_seen[1:])
    design = ShortcutDesign(
        np.array(leavers),
        _stack([stratum.moment for stratum in strata], n_dates, fill=len(moments)),
        pooled([stratum.pair_weights for stratum in strata], strata, len(moments)),
    )
    roots = []
    for truth in truths:
        by_stratum = [truth.root(stratum.covariance(truth)) for stratum in strata]
        roots.append(_stack(by_stratum, n_dates))
    return Wisharts(design, np.stack(roots, axis=1), moments.scheme.raw_products, not on_cpu())


def make_normal_measure(
    source: Wisharts, truth: int, root: Float[np.ndarray, " moments"]
) -> NormalMeasure:
    """Prepare to measure the samples of one true model, under weights with this `root`."""
    roots = source.roots[:, truth]
    covariances = roots @ roots.swapaxes(1, 2)
    omega = _omega(source.design, covariances) if len(root) <= MOST_EXACT else None
    return NormalMeasure(source.design, covariances, root, omega)


def _omega(
    design: ShortcutDesign, covariances: Float[np.ndarray, "strata dates dates"]
) -> Float[np.ndarray, "moments moments"]:
    """Return the moments' covariance, from Isserlis's theorem for normals of covariance `c`:

        cov(y_s y_t, y_u y_v) = c[s, u] c[t, v] + c[s, v] c[t, u].

    It counts once for each person who is there at the last of the four dates.
    """
    size = len(design.people)
    total = np.zeros((size, size))
    for leavers, moment, c in zip(design.leavers, design.moment, covariances, strict=True):
        s, t = np.nonzero(moment < size)
        there = np.cumsum(leavers[::-1])[::-1]
        at_all_four = there[np.maximum.outer(t, t)]
        of_one_person = c[np.ix_(s, s)] * c[np.ix_(t, t)] + c[np.ix_(s, t)] * c[np.ix_(t, s)]
        np.add.at(total, np.ix_(moment[s, t], moment[s, t]), at_all_four * of_one_person)
    return total / design.people / design.people[:, None]


def _stack(squares: list[np.ndarray], size: int, fill: int = 0) -> np.ndarray:
    """Pad square matrices to one size, and stack them."""
    return np.stack([np.pad(each, (0, size - len(each)), constant_values=fill) for each in squares])
