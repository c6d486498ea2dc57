"""The exact `Prediction` of moments that are polynomials in a linear model's values.

A moment is a function of a few means, each over the strata and dates of its own people.
`monomials.py` writes those means in cumulants, and `cumulants.py` takes these from the model.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.prediction import LARGE, Prediction, Target
from jaxcov.errors import JaxcovError
from jaxcov.facts.own_moments import KINDS, HistoryBlock, OwnMoment
from jaxcov.facts.polynomials import HIGHEST_ORDER, Polynomial, expanded, product
from jaxcov.facts.target_groups import Columns
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.terms import take
from jaxcov.moments.passes import CELLS_IN_A_BLOCK, total
from jaxcov.moments.strata import in_blocks
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray
from jaxcov.simulation.truth import Truth
from jaxcov.smm.cumulants import ComponentCumulants, copies, covariance_map, laws_of
from jaxcov.smm.monomials import Expansion, Monomials, Products, Shares, listed, merged
from jaxcov.solve.marquardt import Evaluation

_FEW_PARAMETERS = 12

StrataOf = Callable[[Histories], Int[np.ndarray, " people"]]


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
    strata_of: StrataOf,
    n_strata: int,
) -> list[Shares]:
    """Find how each moment's weight is spread over the strata and its dates, in one pass."""
    work = partial(_weights, moments, Columns.of(people.outline), strata_of, n_strata)
    with np.errstate(invalid="ignore"):  # nobody may count, and the moment is then NaN
        return [each / each.sum() for each in total(people, work, "Weighting the strata")]


def _weights(
    moments: Sequence[OwnMoment],
    columns: Columns,
    strata_of: StrataOf,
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


class ProductPrediction(Prediction):
    """Each mean is a weighted sum of products, of entries of a list of cumulants."""

    kernel: Kernel
    covariances: CellMap | None
    components: tuple[ComponentCumulants, ...]
    counts: tuple[tuple[int, int], ...] = eqx.field(static=True)  # each order, and its cumulants
    products: Products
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
        higher = {
            k for k in range(3, HIGHEST_ORDER + 1) for law in laws.values() if law.has_cumulant(k)
        }
        expansion = Expansion(columns, frozenset({2, *higher}))
        monomials: list[Monomials] = []
        means_by_kind = defaultdict(list)
        n_means = 0
        for moment, own_shares in zip(moments, shares, strict=True):
            polynomials = means_of(moment)
            means_by_kind[moment.kind].append(n_means + np.arange(len(polynomials)))
            for polynomial in polynomials:
                monomials += expansion.monomials(
                    n_means, polynomial, moment.dates(columns), own_shares
                )
                n_means += 1
        if not any(each.parts for each in monomials):
            raise JaxcovError("In this model no parameter moves any of the targets. Add others.")

        factors = expansion.factors(generic.design.observed.operator)
        wanted, products = listed(monomials)
        wanted, products = merged(wanted, products, copies(generic, factors, wanted))
        by_order = {each.shape[1] - 1: each for each in wanted}
        pairs = by_order.get(2)
        above_second = [each for order, each in by_order.items() if order > 2]
        components = [ComponentCumulants.of(generic, term, factors, above_second) for term in laws]
        by_kind = np.argsort([moment.kind for moment in moments], kind="stable")
        return cls(
            kernel=bound.kernel,
            covariances=None if pairs is None else covariance_map(generic, factors, pairs),
            components=tuple(each for each in components if each is not None),
            counts=tuple((order, len(each)) for order, each in by_order.items()),
            products=products,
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
        work = cells + self.products.entries.size + sum(each.work for each in self.components)
        return work * self.kernel.size

    @property
    def is_large(self) -> bool:
        """With few parameters a Jacobian costs little more than a gradient, and compiles sooner."""
        return self.kernel.size > _FEW_PARAMETERS and self.entries > LARGE

    def _with_gradient(
        self, x: Float[Array, " k"], data: Target
    ) -> tuple[Float[Array, " moments"], Evaluation]:
        if self.is_large:
            return Prediction._with_gradient(self, x, data)
        # The compiler shares this Jacobian with that of `rough_hessian`.
        return self.fitted(x, data), self.evaluate(x, data)._replace(
            hessian=jnp.zeros((len(x), len(x)))
        )

    def fitted(self, x: Float[Array, " k"], data: Target) -> Float[Array, " moments"]:
        by_order = {order: jnp.zeros(count) for order, count in self.counts}
        if self.covariances is not None:
            by_order[2] = self.kernel.moments(x, self.covariances)
        for component in self.components:
            for order, cumulants in component(self.kernel, x):
                by_order[order] += cumulants
        table = jnp.concatenate([jnp.ones(1), *by_order.values()])
        mean, entries, weights = self.products
        products = math.prod(take(table, each) for each in entries) * weights
        means = jax.ops.segment_sum(products, mean, self.n_means, indices_are_sorted=True)
        kinds = sorted(self.means_by_kind)
        values = [KINDS[kind].finish(*means[self.means_by_kind[kind]]) for kind in kinds]
        return jnp.concatenate(values)[self.rows]
