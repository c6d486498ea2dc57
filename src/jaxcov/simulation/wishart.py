"""The Gaussian shortcut: a sample's sums and products, drawn without its people.

The people who leave after the same date have a Wishart matrix of products, which Bartlett's
decomposition draws at a cost that depends only on the number of dates. A constant goes in front of
the dates, so the matrix holds their count and their sums too. The moments that follow have the
distribution of a full panel's.
"""

from functools import partial
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError
from jaxcov.inference.distance import Target
from jaxcov.inference.overidentification import MOST_EXACT
from jaxcov.models.cells import AnyArray
from jaxcov.moments.covariances import Covariances, Sums
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.tile_influence import FormedOmega, omega_times
from jaxcov.moments.variance import OwnTerms
from jaxcov.runtime import compiling
from jaxcov.runtime.batch import replicate_key
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.hardware import on_cpu
from jaxcov.simulation.population import Group, pooled
from jaxcov.simulation.sources import Measure, SampleSource
from jaxcov.simulation.truth import Truth
from jaxcov.simulation.variates import KEYS_PER_WISHART, wishart

# Long panels are drawn at this many sizes, since early leavers need only small matrices.
_MOST_SIZES, _DATES_PER_SIZE = 4, 24


class Leavers(NamedTuple):
    """Each stratum's dates count from its first, and are padded to the most that any has."""

    leavers: AnyArray  # strata x dates: the people last seen then
    moment: AnyArray  # strata x dates x dates; one past the last moment where there is none
    people: AnyArray  # behind each moment


@final
class Wisharts(SampleSource):
    """A sample is its moments. All the true models share one draw of standard normal products."""

    strata: Leavers
    roots: AnyArray  # strata x true models x dates x dates: of the covariance, lower triangular
    raw_products: bool = eqx.field(static=True)
    wide: bool = eqx.field(static=True)  # all dates at once, where a CPU takes one at a time

    @compiling.drawing_kernel
    def draw(self, seed: Array, numbers: Array, count: Array, at_once: int) -> list[Any]:
        return map_first(lambda n: self._moments(replicate_key(seed, n)), numbers, count, at_once)

    def _moments(self, key: Array) -> list[Array]:
        (leavers, moment, people), n_truths = self.strata, self.roots.shape[1]

        def add(totals: Array, stratum: tuple) -> tuple[Array, None]:
            own_key, own_leavers, own_moment, roots = stratum
            sums = _stratum_sums(own_key, own_leavers, roots, self.wide)
            return totals.at[own_moment].add(sums, mode="drop"), None

        strata = (jax.random.split(key, len(leavers)), leavers, moment, self.roots)
        totals = jax.lax.scan(add, jnp.zeros((len(people), n_truths, 3)), strata)[0]
        statistic = Covariances(raw_products=self.raw_products)
        return [
            statistic.finish(Sums(people, people, people, *totals[:, k].T), jnp)[0]
            for k in range(n_truths)
        ]


def _stratum_sums(key: Array, leavers: Array, roots: Array, wide: bool) -> Array:
    """By s, t and true model, the sums of `y_s`, `y_t` and `y_s y_t` over those there at t."""
    n_dates = len(leavers)
    n_sizes = min(_MOST_SIZES, -(-n_dates // _DATES_PER_SIZE))
    edges = np.arange(n_sizes + 1) * n_dates // n_sizes
    # With `y = root @ z`, these rows turn products of (1, z) into sums of (1, z) times 1 and y_t.
    rows = jnp.pad(roots.swapaxes(0, 1), ((0, 0), (1, 0), (1, 0))).at[:, 0, 0].set(1)

    def step(products: Array, date: tuple) -> tuple[Array, Array]:
        own_keys, people, own_rows = date
        products = jax.lax.cond(
            people > 0,
            lambda: products + wishart(own_keys, people, len(products)),
            lambda: products,
        )
        return products, own_rows @ products

    def run(products: Array, dates: tuple) -> tuple[Array, Array]:
        if not wide:
            return jax.lax.scan(step, products, dates, reverse=True)
        keys, people, own_rows = dates
        each = jax.vmap(partial(wishart, size=len(products), wide=True))(keys, people)
        staying = products + jax.lax.cumsum(each, reverse=True)
        return staying[0], own_rows @ staying

    keys = jax.random.split(key, (n_dates, KEYS_PER_WISHART))
    products, parts = jnp.zeros((n_dates + 1, n_dates + 1)), []
    for first, end in zip(edges[-2::-1], edges[:0:-1], strict=True):
        dates = (keys[first:end], leavers[first:end], rows[first:end, :, : end + 1])
        products, part = run(products[: end + 1, : end + 1], dates)
        parts.append(jnp.pad(part, ((0, 0), (0, 0), (0, n_dates - end))))
    times = jnp.concatenate(parts[::-1])
    first = jnp.einsum("ksa,ta->stk", roots, times[:, 0, 1:])
    product = jnp.einsum("ksa,tka->stk", roots, times[:, 1:, 1:])
    return jnp.stack(jnp.broadcast_arrays(first, times[:, 1:, 0], product), axis=-1)


@final
class NormalMeasure(Measure):
    """With no people to take fourth moments from, they are those of the true normal process."""

    strata: Leavers
    covariances: AnyArray  # strata x dates x dates
    root: AnyArray
    omega: AnyArray  # the same in every replicate; None if the moments are many

    def take(self, sample: Array) -> tuple[Target, None]:
        return Target(sample, self.root), None

    def variance(self, sample: Array, sums: None) -> "NormalMeasure":
        return self

    @property
    def knows_omega(self) -> bool:
        return self.omega is not None

    def formed(self, fits: list[Any]) -> list[FormedOmega]:
        return [FormedOmega(self.omega, self, 0.0)] * len(fits)

    def squares_of(self, matrix: Array) -> tuple[Array, OwnTerms]:
        return self.covariance_of(matrix), OwnTerms(0.0, 0.0)

    def times(self, matrix: Array) -> Array:
        return omega_times(self.covariance_of, matrix)

    def covariance_of(self, matrix: Array) -> Array:
        leavers, moment, people = self.strata
        forms, dates = jnp.pad(matrix.T / people, ((0, 0), (0, 1))), np.arange(leavers.shape[1])

        def add(total: Array, stratum: tuple) -> tuple[Array, None]:
            # A person's score is a quadratic form in their history, and Isserlis's theorem gives
            # its variance. Those who count at both t and u are there at the later of the two.
            own_leavers, own_moment, covariance = stratum
            both = jnp.cumsum(own_leavers[::-1])[::-1][np.maximum.outer(dates, dates)]
            form = forms[:, own_moment]
            turned = covariance @ form
            paired = form @ (both * covariance) + both * turned.swapaxes(1, 2)
            return total + jnp.tensordot(paired, turned, ((1, 2), (1, 2))), None

        zeros = jnp.zeros((len(forms), len(forms)))
        return jax.lax.scan(jax.checkpoint(add), zeros, (leavers, moment, self.covariances))[0]


def make_wisharts(truths: list[Truth], among: list[Group], moments: MomentSet) -> Wisharts:
    if any((np.diff(group.seen.astype(np.int8), axis=1) > 0).any() for group in among):
        raise JaxcovError(
            "The Gaussian shortcut needs people who start with their cohort and never return once "
            "they leave, but this panel has gaps or late starts. Use full panels."
        )
    size = max(len(group.moment) for group in among)
    leavers = [np.bincount(group.seen.sum(axis=1), group.weight, size + 1)[1:] for group in among]
    strata = Leavers(
        np.array(leavers),
        _stack([group.moment for group in among], size, fill=len(moments)),
        pooled([group.pair_weights for group in among], among, len(moments)),
    )
    roots = [
        _stack([each.root(group.covariance(each)) for group in among], size) for each in truths
    ]
    return Wisharts(strata, np.stack(roots, axis=1), moments.scheme.raw_products, not on_cpu())


def make_normal_measure(source: Wisharts, truth: int, root: np.ndarray) -> NormalMeasure:
    roots = source.roots[:, truth]
    covariances = roots @ roots.swapaxes(1, 2)
    omega = _omega(source.strata, covariances) if len(root) <= MOST_EXACT else None
    return NormalMeasure(source.strata, covariances, root, omega)


def _omega(strata: Leavers, covariances: np.ndarray) -> np.ndarray:
    """By Isserlis's theorem, over the people who are there at the last of four dates."""
    size = len(strata.people)
    total = np.zeros((size, size))
    for leavers, moment, c in zip(strata.leavers, strata.moment, covariances, strict=True):
        s, t = np.nonzero(moment < size)
        there = np.cumsum(leavers[::-1])[::-1][np.maximum.outer(t, t)]
        each = c[np.ix_(s, s)] * c[np.ix_(t, t)] + c[np.ix_(s, t)] * c[np.ix_(t, s)]
        np.add.at(total, np.ix_(moment[s, t], moment[s, t]), there * each)
    return total / strata.people / strata.people[:, None]


def _stack(squares: list[np.ndarray], size: int, fill: int = 0) -> np.ndarray:
    return np.stack([np.pad(each, (0, size - len(each)), constant_values=fill) for each in squares])
