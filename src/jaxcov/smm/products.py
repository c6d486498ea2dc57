"""The exact `Prediction` of moments that are polynomials in a linear model's values.

The mean of a product of factors is a sum over the partitions of those factors, of the product of
each part's joint cumulant. Factors have the mean 0, so no part is a single one. With normal shocks
only pairs are left, which is Isserlis's theorem. A target then averages over the strata and dates
of its own people.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.prediction import Prediction, Target
from jaxcov.facts.own_moments import KINDS, HistoryBlock, OwnMoment, column_of
from jaxcov.facts.polynomials import HIGHEST_ORDER, Factor, Polynomial, expanded, product
from jaxcov.facts.target_groups import Columns
from jaxcov.errors import JaxcovError
from jaxcov.models.bound import BoundModel
from jaxcov.models.terms import take
from jaxcov.moments.strata import in_blocks
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.moments.passes import CELLS_IN_A_BLOCK, total
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray
from jaxcov.simulation.truth import Truth
from jaxcov.smm.cumulants import ComponentCumulants, Factors, covariance_map
from jaxcov.smm.shock_laws import ShockLaw

_Part = tuple[Factor, ...]
Shares = Float[np.ndarray, "strata dates"]  # of one moment's weight


def means_of(moment: OwnMoment) -> list[Polynomial]:
    """List what a moment needs the means of. It raises `NoPolynomialError` if any is none."""
    formulas = [expanded(formula) for formula in moment.formulas]
    return [
        product(each for each, times in zip(formulas, exponents, strict=True) for _ in range(times))
        for exponents in KINDS[moment.kind].exponents
    ]


def shares_of(
    moments: Sequence[OwnMoment],
    people: People,
    strata_of: Callable[[Histories], Int[np.ndarray, " people"]],
) -> list[Shares]:
    """Find how each moment's weight is spread over the strata and its dates, in one pass."""
    work = partial(_weights, moments, Columns.of(people.outline), strata_of, len(people.outline.strata))
    with np.errstate(invalid="ignore"):  # nobody may count, and the moment is then NaN
        return [each / each.sum() for each in total(people, work, "Weighting the strata")]


def _weights(
    moments: Sequence[OwnMoment],
    columns: Columns,
    strata_of: Callable[[Histories], Int[np.ndarray, " people"]],
    n_strata: int,
    histories: Histories,
) -> list[Shares]:
    stratum = strata_of(histories)
    totals = [np.zeros((n_strata, len(moment.dates(columns)))) for moment in moments]
    for people in in_blocks(np.arange(len(stratum)), CELLS_IN_A_BLOCK):
        block = HistoryBlock.of(histories, people)
        for moment, own in zip(moments, totals, strict=True):
            _, weight = moment.weights(block, columns)
            for date, by_person in enumerate(weight.T):
                own[:, date] += np.bincount(stratum[people], by_person, n_strata)
    return totals


@cache
def _partitions(factors: _Part, sizes: frozenset[int]) -> Counter[tuple[_Part, ...]]:
    """Count the ways to split factors into parts of these sizes. Some factors may be the same."""
    if not factors:
        return Counter({(): 1})
    first, *rest = factors
    found: Counter[tuple[_Part, ...]] = Counter()
    for size in sizes:
        for chosen in combinations(range(len(rest)), size - 1):
            part = (first, *(rest[i] for i in chosen))
            left = tuple(factor for i, factor in enumerate(rest) if i not in chosen)
            for others, count in _partitions(left, sizes).items():
                found[tuple(sorted((part, *others)))] += count
    return found


class _Monomials(NamedTuple):
    """One product of cumulants in one mean, at each stratum and date with any weight."""

    mean: int
    weights: Float[np.ndarray, " places"]
    parts: list[Int[np.ndarray, "places 1+order"]]  # the stratum, and the numbers of the factors


class _Expansion:
    """Writes out means as products of cumulants, and numbers the factors that those are of."""

    def __init__(self, columns: Columns, sizes: frozenset[int]) -> None:
        self.columns = columns
        self.sizes = sizes
        self.numbers: dict[tuple, int] = {}  # by a factor's columns and weights

    def monomials(
        self, mean: int, polynomial: Polynomial, dates: Int[np.ndarray, " dates"], shares: Shares
    ) -> Iterator[_Monomials]:
        stratum, date = np.nonzero(shares)
        for factors, coefficient in polynomial.items():
            number = {factor: self._numbered(factor, dates)[date] for factor in set(factors)}
            for partition, count in _partitions(factors, self.sizes).items():
                sorted_parts = [np.sort([number[each] for each in part], axis=0) for part in partition]
                parts = [np.column_stack([stratum, *part]) for part in sorted_parts]
                yield _Monomials(mean, count * coefficient * shares[stratum, date], parts)

    def _numbered(self, factor: Factor, dates: Int[np.ndarray, " dates"]) -> Int[np.ndarray, " dates"]:
        places = np.array([column_of(value, dates, self.columns) for value, _ in factor])
        weights = [weight for _, weight in factor]
        keys = [tuple(zip(own, weights, strict=True)) for own in places.T.tolist()]
        return np.array([self.numbers.setdefault(key, len(self.numbers)) for key in keys])

    def factors(self, operator: Float[np.ndarray, "waves observed"]) -> Factors:
        """`operator` leads from the model's values to the panel's, which may be changes."""
        matrix = np.zeros((max(len(self.numbers), 1), operator.shape[1]))
        for key, number in self.numbers.items():
            for column, weight in key:
                matrix[number, column] += weight
        return Factors.of(matrix @ operator.T)


class ProductPrediction(Prediction):
    """Each mean is a weighted sum of products, of entries of a list of cumulants."""

    kernel: Kernel
    covariances: CellMap | None
    components: tuple[ComponentCumulants, ...]
    # The list has a 1, and then so many cumulants of each order from the second on.
    counts: tuple[tuple[int, int], ...] = eqx.field(static=True)
    entries_of: Int[AnyArray, "parts products"]
    weights: Float[AnyArray, " products"]
    mean_of: Int[AnyArray, " products"]  # ascending
    n_means: int = eqx.field(static=True)
    means_by_kind: dict[str, Int[AnyArray, "means moments"]]
    rows: Int[AnyArray, " moments"]  # where each moment stands, with the kinds in sorted order

    @classmethod
    def of(
        cls, generic: Truth, columns: Columns, moments: Sequence[OwnMoment], shares: list[Shares]
    ) -> ProductPrediction:
        """`generic` is the model on the people's design, at values with nothing special."""
        bound = generic.bound
        laws = laws_of(bound)
        higher = {k for k in range(3, HIGHEST_ORDER + 1) for law in laws.values() if law.has_cumulant(k)}
        expansion = _Expansion(columns, frozenset({2, *higher}))
        monomials: list[_Monomials] = []
        means_by_kind = defaultdict(list)
        n_means = 0
        for moment, own_shares in zip(moments, shares, strict=True):
            polynomials = means_of(moment)
            means_by_kind[moment.kind].append(n_means + np.arange(len(polynomials)))
            for polynomial in polynomials:
                monomials += expansion.monomials(n_means, polynomial, moment.dates(columns), own_shares)
                n_means += 1
        if not any(each.parts for each in monomials):
            raise JaxcovError("In this model no parameter moves any of the targets. Add others.")

        factors = expansion.factors(generic.design.observed.operator)
        wanted, entries = _listed(monomials)
        above_second = [each for order, each in wanted.items() if order > 2]
        components = [ComponentCumulants.of(generic, term, factors, above_second) for term in laws]
        by_kind = np.argsort([moment.kind for moment in moments], kind="stable")
        return cls(
            kernel=bound.kernel,
            covariances=covariance_map(generic, factors, wanted[2]) if 2 in wanted else None,
            components=tuple(each for each in components if each is not None),
            counts=tuple((order, len(each)) for order, each in wanted.items()),
            entries_of=entries,
            weights=np.concatenate([each.weights for each in monomials]),
            mean_of=np.concatenate([np.full(len(each.weights), each.mean) for each in monomials]),
            n_means=n_means,
            means_by_kind={kind: np.array(own).T for kind, own in means_by_kind.items()},
            rows=np.argsort(by_kind),
        )

    @property
    def n_moments(self) -> int:
        return len(self.rows)

    @property
    def entries(self) -> int:
        cells = 0 if self.covariances is None else self.covariances.weights.size
        work = cells + self.entries_of.size + sum(each.work for each in self.components)
        return work * self.kernel.size

    def fitted(self, x: Float[Array, " k"], data: Target) -> Float[Array, " moments"]:
        by_order = {order: jnp.zeros(count) for order, count in self.counts}
        if self.covariances is not None:
            by_order[2] = self.kernel.moments(x, self.covariances)
        for component in self.components:
            for order, cumulants in component(self.kernel, x):
                by_order[order] += cumulants
        listed = jnp.concatenate([jnp.ones(1), *by_order.values()])
        products = math.prod(take(listed, each) for each in self.entries_of) * self.weights
        means = jax.ops.segment_sum(products, self.mean_of, self.n_means, indices_are_sorted=True)
        kinds = sorted(self.means_by_kind)
        values = [KINDS[kind].finish(*means[self.means_by_kind[kind]]) for kind in kinds]
        return jnp.concatenate(values)[self.rows]


def laws_of(bound: BoundModel) -> dict[int, ShockLaw]:
    """Give the law of each component whose shocks are not normal, by its position."""
    return {
        term: ShockLaw.of(declaration.distribution.kind)
        for term, declaration in enumerate(bound.declarations)
        if declaration.distribution is not None
    }


def _listed(
    monomials: list[_Monomials],
) -> tuple[dict[int, Int[np.ndarray, "cumulants 1+order"]], Int[np.ndarray, "parts products"]]:
    """List the distinct cumulants of each order, and say which entries each product multiplies."""
    ends = np.cumsum([len(each.weights) for each in monomials])
    entries = np.zeros((max(len(each.parts) for each in monomials), ends[-1]), np.int32)
    by_order = defaultdict(list)
    for each, end in zip(monomials, ends, strict=True):
        for row, part in enumerate(each.parts):
            by_order[part.shape[1] - 1].append((entries[row, end - len(part) : end], part))
    wanted = {}
    n_listed = 1
    for order in sorted(by_order):
        views, parts = zip(*by_order[order], strict=True)
        wanted[order], position = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
        edges = np.cumsum([len(part) for part in parts])[:-1]
        for view, own in zip(views, np.split(position.ravel(), edges), strict=True):
            view[:] = n_listed + own
        n_listed += len(wanted[order])
    return wanted, entries
