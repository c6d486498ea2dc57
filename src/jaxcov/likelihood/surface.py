"""One model's likelihood on one panel, with NumPy in and out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcov.errors import option
from jaxcov.inference.admissibility import with_cones
from jaxcov.inference.covariates import suited_to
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
# With fewer blocks than this, a preview on the first saves too little.
_FEWEST_BLOCKS_TO_PREVIEW = 3
# A block is typical if its weight in each stratum and period is within this share of the expected.
_TYPICAL = 0.5
# A block holds about this many numbers, so that it stays in the processor's cache.
_BLOCK_ENTRIES = 2**16
# Whole vectors of this many rows leave the compiler no loops to write for a remainder.
_VECTOR = 32

_Coordinates = Float[np.ndarray, " k"]
_Means = Float[np.ndarray, "groups dates"]


class Point(NamedTuple):
    """The log-likelihood and its gradients, at the coordinates `x` and these means."""

    x: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "groups dates"]
    value: float  # -inf where the likelihood does not exist
    gradient: Float[np.ndarray, " k"]
    mean_gradient: Float[np.ndarray, "groups dates"]


@dataclass(frozen=True, eq=False)
class Surface:
    """The log-likelihood of equation (32), as a function of the coordinates and the means."""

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
        """Integrate the means out, if there are so many that they would bias the variances."""
        return replace(self, restricted=self.data.share_of_means > _MANY_MEANS)

    def for_one_fit(self) -> "Surface":
        """Have a small problem's kernels compiled quickly, since they run only a few times."""
        work = self.data.y.size * len(self.bound.free)
        return replace(self, little_work=work < _LITTLE_WORK)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.gaussian.engine, Dense)

    @cached_property
    def variance(self) -> float:
        return self.moments.typical_variance

    @cached_property
    def preview(self) -> tuple["Surface", float]:
        """A cheaper likelihood to search on at first, and its share of the people.

        It is that of the first block alone, if that is typical of the panel, or else the whole.
        """
        blocks = jax.device_get(self.gaussian.blocks)
        if blocks.count < _FEWEST_BLOCKS_TO_PREVIEW:
            return self, 1.0
        shape = self.data.means.index.shape
        counts = [_counts(blocks.block(number), shape) for number in range(blocks.count)]
        first = counts[0]
        total = np.sum(counts, axis=0)
        share = first.sum() / total.sum()
        if (np.abs(first - share * total) > _TYPICAL * share * total).any():
            return self, 1.0
        one_block = self.gaussian.blocks._replace(count=jax.device_put(np.array(1)))
        return replace(self, gaussian=Gaussian(self.gaussian.engine, one_block)), float(share)

    def at(self, x: _Coordinates, means: _Means) -> Point:
        """Evaluate the log-likelihood and its gradients."""
        found = self.gaussian.value_and_gradient(x, self.data.means.spread(means))
        value, gradient, by_stratum = map(np.asarray, jax.tree.leaves(found))
        if self.restricted and np.isfinite(value):
            added_value, added_gradient = self.restriction(x)
            value = value + added_value
            gradient = gradient + added_gradient
        exists = np.isfinite(value) and np.isfinite(gradient).all()
        mean_gradient = self.data.means.collect(by_stratum)
        return Point(x, means, float(value) if exists else -np.inf, gradient, mean_gradient)

    def restriction(self, x: _Coordinates) -> tuple[float, _Coordinates]:
        """Return what integrating over the means adds to the log-likelihood, and its gradient.

        For the means' information `M`, that is `log det(2 pi M^-1) / 2`. Its derivative is
        `-trace(M^-1 dM) / 2`.
        """
        try:
            root = self.mean_root(x)
        except np.linalg.LinAlgError:
            return np.nan, 0 * x
        table = self.data.means
        diagonal = np.diagonal(root, axis1=1, axis2=2)[table.free]
        value = np.log(np.sqrt(2 * np.pi) * diagonal).sum()
        weights = table.by_stratum(root @ root.mT)
        traces = np.asarray(self.gaussian.mean_information_gradient(x, weights))
        return value, -traces / 2

    def information(self, point: Point) -> Float[np.ndarray, "k k"]:
        """Return Fisher's information for the coordinates `x`."""
        with compiling.quickly(self.little_work):
            parts = [scores_along(*each)[1] for each in self.by_block(point.x, point.means)]
        return np.sum(parts, axis=0)

    def by_block(self, x: _Coordinates, means: _Means) -> Iterator[tuple]:
        """The arguments for derivatives along each coordinate, with the means held."""
        blocks = jax.device_get(self.gaussian.blocks)
        means = self.data.means.spread(means)
        directions = (np.eye(len(x)), np.zeros((len(x), *means.shape)))
        for number in range(blocks.count):
            yield self.gaussian.engine, x, means, blocks.block(number), directions

    def compile_ahead(self, with_errors: bool) -> None:
        """Another core compiles the largest kernels while this one looks for starts."""
        if not (self.little_work and isinstance(self.gaussian.engine, Filter)):
            return
        arguments = next(self.by_block(np.zeros(len(self.bound.free)), self.data.means.start))
        _, x, means, _, _ = arguments
        compiling.ahead(Gaussian.value_and_gradient, self.gaussian, x, means)
        if with_errors:
            with compiling.quickly():
                compiling.ahead(differentiate_along, *arguments)

    def mean_root(self, x: _Coordinates) -> Float[np.ndarray, "groups dates dates"]:
        """For each group, a factor of the covariance of its best means given `x`."""
        with compiling.quickly(self.little_work):
            return self.data.means.inverse_root(np.asarray(self.gaussian.mean_information(x)))

    def with_best_means(self, point: Point) -> Point:
        """Maximise over the means. The likelihood is quadratic in them, so one step does it."""
        if point.value == -np.inf or not self.data.means.free.any():
            return point
        try:
            root = self.mean_root(point.x)
        except np.linalg.LinAlgError:  # a covariance matrix is singular to rounding
            return point._replace(value=-np.inf)
        return self.at(point.x, point.means + solve_means(root, point.mean_gradient))

    def allows(self, x: _Coordinates) -> bool:
        """Whether `x` is within the model's bounds and meets its inequalities."""
        is_within_bounds = (x >= self.bound.lower).all() and (x <= self.bound.upper).all()
        rules = self.bound.inequalities
        return bool(is_within_bounds and (rules.matrix @ x >= rules.floor).all())


def build_surface(
    model: Model, moments: CovarianceSet, *, constrained: bool = True, admissible: bool = False
) -> Surface:
    """Lay a model on the people behind these moments, and choose how to compute its likelihood."""
    sample = whole_sample(moments)
    moments = suited_to(model, moments, by_person=True)
    grid = moments.grid
    data = observe(sample, moments.scheme.by, grid)
    if everyone := moments.composition.everyone:
        data = data.in_own_strata(everyone.moment, grid.strata_of(*everyone.who), len(grid.entry))
    bound = bind(model, moments.cell_map.cells, grid, constrained=constrained)
    bound.require_covariances_suffice()
    bound = with_cones(bound, moments.typical_variance, admissible)

    n_people, n_columns = data.y.shape
    # Room for six copies of the panel, and four of each entry cohort's matrices, in doubles.
    panel_bytes = 48 * data.y.size
    model_bytes = 32 * len(grid.entry) * n_columns * (n_columns + len(bound.free))
    require_memory(
        panel_bytes + model_bytes,
        f"The likelihood of {n_people:,} people over {grid.width} periods",
        f"Use fewer people, or {option('method', 'md')}",
    )

    people = each_person(data, with_reports=bound.reads_reports)
    # The state-space forms count experience from entry, so they cannot follow other reports.
    is_filtered = people.reports is None and all(term.has_shocks for term in bound.kernel.terms)
    rows = share_patterns(people)
    is_balanced = people.reports is None and data.seen[:, data.columns].all()
    room = len(rows.root) if is_balanced else n_people
    width = block_width(room, n_columns, is_filtered, _most_rows(data))
    blocks = in_blocks(rows, width, room)
    engine = Filter(bound.kernel) if is_filtered else Dense.of(bound)
    return Surface(model, moments, bound, data, people, Gaussian(engine, jax.device_put(blocks)))


def _counts(rows: FilterRows, shape: tuple[int, ...]) -> Float[np.ndarray, " cells"]:
    """The weight of the observations in each stratum and period, flattened."""
    n_strata, n_columns = shape
    cell = rows.stratum * n_columns + np.arange(n_columns)[:, None]
    weights = rows.seen * rows.root**2
    return np.bincount(cell.ravel(), weights.ravel(), n_strata * n_columns)


def _most_rows(data: Observations) -> int:
    """Limit the rows in a block.

    Wide blocks are faster, but unbroken spells have few patterns, and would not fill them.
    """
    seen = data.seen[:, data.columns].view(np.int8)
    starts_a_spell = np.diff(seen, axis=1, prepend=0) > 0
    has_broken_spells = starts_a_spell.sum() > len(data.y)
    return 1024 if has_broken_spells else 256


def block_width(rows: int, periods: int, filtered: bool, most: int = 256) -> int:
    """Choose the rows in a block, so that blocks are equal and stay in the processor's cache."""
    entries_per_row = periods if filtered else periods**2
    most = how_many(entries_per_row, within=_BLOCK_ENTRIES, most=most)
    n_blocks = math.ceil(rows / most)
    width = math.ceil(rows / n_blocks)
    if filtered and width > _VECTOR:
        return _VECTOR * math.ceil(width / _VECTOR)
    return width


def solve_means(
    root: Float[np.ndarray, "groups dates dates"], table: Float[np.ndarray, "... groups dates"]
) -> Float[np.ndarray, "... groups dates"]:
    """Multiply each table by the inverse of the means' information, which is `root root'`."""
    whitened = np.einsum("gde,...gd->...ge", root, table)
    return np.einsum("gde,...ge->...gd", root, whitened)


def information_factor(information: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """Find `F` with `F'F = information`, exactly singular where that is singular to rounding."""
    scale = np.sqrt(np.diag(information))
    divisor = np.where(scale > 0, scale, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(information / divisor / divisor[:, None])
    eigenvalues = np.where(eigenvalues > _ROUNDING * eigenvalues[-1], eigenvalues, 0)
    return (eigenvectors * np.sqrt(eigenvalues)).T * scale
