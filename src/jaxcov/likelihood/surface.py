"""One model's likelihood on one panel, with NumPy in and out."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxcov.errors import option
from jaxcov.inference.admissibility import admissible_only
from jaxcov.likelihood.dense import Dense
from jaxcov.likelihood.gaussian import Gaussian, differentiate_along, scores_along
from jaxcov.likelihood.kalman import Filter
from jaxcov.likelihood.observations import Observations, observe
from jaxcov.likelihood.rows import FilterRows, each_person, in_blocks, share_patterns
from jaxcov.likelihood.scope import whole_sample
from jaxcov.models.bound import BoundModel
from jaxcov.models.model import Model, bind
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.runtime import compiling
from jaxcov.runtime.memory import how_many, require_memory

# Eigenvalues of a scaled information matrix below this share of the largest are rounding error.
_ROUNDING = 1e-13
# In rows x periods x parameters. Below it, curvatures take far longer to optimise than to run.
_LITTLE_WORK = 2**18
# With more means for each observation than this, plain estimates of variances are too small.
_MANY_MEANS = 0.02
_DENSE = threading.Lock()


class Point(NamedTuple):
    x: np.ndarray
    means: np.ndarray  # group x date
    value: float  # -inf where the likelihood does not exist
    gradient: np.ndarray
    mean_gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class Surface:
    model: Model
    moments: CovarianceSet
    bound: BoundModel
    data: Observations
    people: FilterRows
    gaussian: Gaussian
    little_work: bool = False  # for the kernels that a fit calls only a few times
    # The means are integrated out (REML), so that estimating them takes nothing from the variances.
    restricted: bool = False

    def for_its_maximum(self) -> "Surface":
        return replace(self, restricted=self.data.share_of_means > _MANY_MEANS)

    def for_one_fit(self) -> "Surface":
        return replace(self, little_work=self.data.y.size * len(self.bound.free) < _LITTLE_WORK)

    def taking_turns(self) -> AbstractContextManager[object]:
        """For fits on several threads. Dense likelihoods must not factor at the same time.

        `runtime.blocks.one_by_one` says why.
        """
        return _DENSE if isinstance(self.gaussian.engine, Dense) else nullcontext()

    @cached_property
    def variance(self) -> float:
        return self.moments.typical_variance

    @cached_property
    def preview(self) -> tuple["Surface", float]:
        """The first block alone and its share of the people, if it is typical; or else all."""
        gaussian, blocks = self.gaussian, jax.device_get(self.gaussian.blocks)
        if blocks.count < 3:
            return self, 1.0
        shape = self.data.means.index.shape
        counts = [_counts(blocks.block(number), shape) for number in range(blocks.count)]
        first, total = counts[0], np.sum(counts, axis=0)
        share = first.sum() / total.sum()
        if (np.abs(first - share * total) > 0.5 * share * total).any():
            return self, 1.0
        one = gaussian.blocks._replace(count=jax.device_put(np.array(1)))
        return replace(self, gaussian=Gaussian(gaussian.engine, one)), float(share)

    def at(self, x: np.ndarray, means: np.ndarray) -> Point:
        found = self.gaussian.value_and_gradient(x, self.data.means.spread(means))
        value, gradient, by_stratum = map(np.asarray, jax.tree.leaves(found))
        if self.restricted and np.isfinite(value):
            more, slope = self.restriction(x)
            value, gradient = value + more, gradient + slope
        exists = np.isfinite(value) and np.isfinite(gradient).all()
        mean_gradient = self.data.means.collect(by_stratum)
        return Point(x, means, float(value) if exists else -np.inf, gradient, mean_gradient)

    def restriction(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """What integrating over the means adds to the log-likelihood, and its gradient."""
        try:
            root, table = self.mean_root(x), self.data.means
        except np.linalg.LinAlgError:
            return np.nan, 0 * x
        value = np.log(np.sqrt(2 * np.pi) * np.diagonal(root, axis1=1, axis2=2)[table.free]).sum()
        weights = table.by_stratum(root @ root.mT)
        return value, -np.asarray(self.gaussian.mean_information_gradient(x, weights)) / 2

    def information(self, point: Point) -> np.ndarray:
        """Fisher's, for `x`."""
        with compiling.quickly(self.little_work):
            parts = [scores_along(*each)[1] for each in self.by_block(point.x, point.means)]
        return np.sum(parts, axis=0)

    def by_block(self, x: np.ndarray, means: np.ndarray) -> Iterator[tuple]:
        """The arguments for derivatives along each coordinate, with the means held."""
        blocks, means = jax.device_get(self.gaussian.blocks), self.data.means.spread(means)
        directions = (np.eye(len(x)), np.zeros((len(x), *means.shape)))
        for number in range(blocks.count):
            yield self.gaussian.engine, x, means, blocks.block(number), directions

    def compile_ahead(self, with_errors: bool) -> None:
        """Another core compiles the largest kernels while this one looks for starts."""
        if self.little_work and isinstance(self.gaussian.engine, Filter):
            first = next(self.by_block(np.zeros(len(self.bound.free)), self.data.means.start))
            compiling.ahead(Gaussian.value_and_gradient, self.gaussian, *first[1:3])
            if with_errors:
                with compiling.quickly():
                    compiling.ahead(differentiate_along, *first)

    def mean_root(self, x: np.ndarray) -> np.ndarray:
        """For each group, a factor of the covariance of its best means given `x`."""
        with compiling.quickly(self.little_work):
            return self.data.means.inverse_root(np.asarray(self.gaussian.mean_information(x)))

    def with_best_means(self, point: Point) -> Point:
        """The likelihood is quadratic in the means, so one Newton step maximises it."""
        if point.value == -np.inf or not self.data.means.free.any():
            return point
        try:
            root = self.mean_root(point.x)
        except np.linalg.LinAlgError:  # a covariance matrix is singular to rounding
            return point._replace(value=-np.inf)
        return self.at(point.x, point.means + solve_means(root, point.mean_gradient))

    def allows(self, x: np.ndarray) -> bool:
        bound, rules = self.bound, self.bound.inequalities
        inside = (x >= bound.lower).all() and (x <= bound.upper).all()
        return bool(inside and (rules.matrix @ x >= rules.floor).all())


def build_surface(
    model: Model, moments: CovarianceSet, *, constrained: bool = True, admissible: bool = False
) -> Surface:
    data = observe(whole_sample(moments), moments.scheme.by, moments.grid)
    cell_map, grid = moments.cell_map, moments.grid
    bound = bind(model, cell_map.cells, grid, constrained=constrained)
    bound.require_covariances_suffice()
    bound = admissible_only(bound, moments.typical_variance) if admissible else bound
    width = data.y.shape[1]
    require_memory(
        48 * data.y.size + 32 * len(grid.entry) * width * (width + len(bound.free)),
        f"The likelihood of {len(data.y):,} people over {grid.width} periods",
        f"Use fewer people, or {option('method', 'md')}",
    )
    people = each_person(data, with_reports=bound.reads_reports)
    # The state-space forms count experience from entry, so they cannot follow other reports.
    filtered = people.reports is None and all(term.has_shocks for term in bound.kernel.terms)
    rows = share_patterns(people)
    balanced = people.reports is None and data.seen[:, data.columns].all()
    room = len(rows.root) if balanced else len(data.y)
    blocks = in_blocks(rows, block_width(room, width, filtered, _most_rows(data)), room)
    engine = Filter(bound.kernel) if filtered else Dense.of(bound)
    return Surface(model, moments, bound, data, people, Gaussian(engine, jax.device_put(blocks)))


def _counts(rows: FilterRows, shape: tuple[int, ...]) -> np.ndarray:
    """The weight of the observations in each stratum and period, flattened."""
    cell = rows.stratum * shape[1] + np.arange(shape[1])[:, None]
    return np.bincount(cell.ravel(), (rows.seen * rows.root**2).ravel(), shape[0] * shape[1])


def _most_rows(data: Observations) -> int:
    """Wide blocks are faster, but unbroken spells have few patterns, and would not fill them."""
    spells = np.diff(data.seen[:, data.columns].view(np.int8), axis=1, prepend=0) > 0
    return 1024 if spells.sum() > len(data.y) else 256


def block_width(rows: int, periods: int, filtered: bool, most: int = 256) -> int:
    """Equal blocks that stay in the processor's cache."""
    most = how_many(periods ** (1 if filtered else 2), within=2**16, most=most)
    width = -(-rows // -(-rows // most))
    # Whole vectors leave the compiler no loops to write for a remainder.
    return width + -width % 32 if filtered and width > 32 else width


def solve_means(root: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The inverse of the means' information, times each `... x group x date` table."""
    return np.einsum("gde,...ge->...gd", root, np.einsum("gde,...gd->...ge", root, table))


def information_factor(information: np.ndarray) -> np.ndarray:
    """`F` with `F'F = information`, exactly singular where that is singular to rounding."""
    scale = np.sqrt(np.diag(information))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(information / safe / safe[:, None])
    values = np.where(values > _ROUNDING * values[-1], values, 0)
    return (vectors * np.sqrt(values)).T * scale
