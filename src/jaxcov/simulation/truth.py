"""A model with values, laid on a design: the covariances that simulated people have."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError, option
from jaxcov.inference.covariates import require_known
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Cells, cells_on, grid_around, stratum_of, variables_of
from jaxcov.models.kernel import Kernel
from jaxcov.models.model import Model, bind, restrictions_of
from jaxcov.models.restrictions import as_number
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.design import Design

_BYTES_PER_CELL = 150  # its indices, and the tables that a kernel reads into it
# An eigenvalue this far below 0, as a share of the largest, is more than rounding.
_NEGATIVE = 1e-10


@dataclass(frozen=True, eq=False)
class Truth:
    """The model that simulated people follow, with its values `x`."""

    design: Design
    bound: BoundModel
    cells: Cells  # every pair of waves that each stratum reaches
    x: Float[np.ndarray, " coordinates"]

    @cached_property
    @in_float64
    def covariances(self) -> Float[np.ndarray, "strata waves waves"]:
        """Each stratum's covariance matrix, with 0 in the waves where it is never seen."""
        values = np.asarray(_covariance(self.bound.kernel, self.x, self.cells))
        require_finite(values)
        waves = self.design.waves
        variable_s, variable_t = variables_of(self.cells)
        row = np.searchsorted(waves, self.cells.s) + variable_s
        column = np.searchsorted(waves, self.cells.t) + variable_t
        stratum = stratum_of(self.cells)
        matrices = np.zeros((*self.design.reach.shape, len(waves)))
        matrices[stratum, row, column] = values
        matrices[stratum, column, row] = values
        return matrices

    def root(
        self, covariance: Float[np.ndarray, "dates dates"]
    ) -> Float[np.ndarray, "dates dates"]:
        """Return a lower-triangular `L` with `L L' = covariance`, which may be singular."""
        try:
            return np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            eigenvalues, vectors = np.linalg.eigh(covariance)
        if eigenvalues[0] < -_NEGATIVE * eigenvalues[-1]:
            reasons = "".join(f" Here {reason}." for reason in self.bound.inadmissible(self.x))
            raise JaxcovError(
                "These values give a covariance matrix that is not positive definite, so nothing "
                f"can be drawn from it.{reasons} Change them."
            )
        # If `A A'` is the covariance and `A' = Q R`, then so is `R' R`.
        full_root = vectors * np.sqrt(np.maximum(eigenvalues, 0))
        return np.linalg.qr(full_root.T).R.T


def make_truth(model: Model, params: Mapping[str, float], design: Design) -> Truth:
    bound, cells = bind_to_design(model, design)
    x = bound.coordinates({name: as_number(name, value) for name, value in params.items()})
    return Truth(design, bound, cells, x)


def _variances(cells: Cells) -> Cells:
    """Keep the cells that are variances, which show every shock that counts."""
    variable_s, variable_t = variables_of(cells)
    is_variance = (cells.s == cells.t) & (variable_s == variable_t)
    return jax.tree.map(lambda leaf: leaf[is_variance] if leaf.ndim else leaf, cells)


def bind_to_design(model: Model, design: Design) -> tuple[BoundModel, Cells]:
    """Bind a model, without constraints, to every pair of waves that each stratum reaches."""
    reach = design.reach
    n_cells = (reach.sum(axis=1) ** 2.0).sum() / 2
    require_memory(
        _BYTES_PER_CELL * n_cells,
        f"Simulating {len(reach):,} entry cohorts over {len(design.waves):,} periods",
        "Use fewer of either",
    )
    stratum, i, j = np.nonzero(np.triu(reach[:, :, None] & reach[:, None, :]))
    _, first_pattern = np.unique(design.stratum, return_index=True)
    example = first_pattern[stratum]
    places = (design.waves[i], design.waves[j], design.entry[example], design.cohort[example])
    variables = design.variables
    pairs = (variables.of_columns(i), variables.of_columns(j)) if len(variables) > 1 else None
    kinds, kind = design.kinds
    kind = None if kind is None else kind[example]
    grid = grid_around(
        *places,
        pairs,
        kind,
        kinds=kinds,
        variables=variables.names,
        differenced=design.changes is not None,
        calendar=design.calendar,
        start=int(design.waves[0]),
        cohort_labels=design.cohort_labels,
        by="entry",
    )
    if "several entries" in restrictions_of(model).needs and len(set(grid.entry)) < 2:
        raise JaxcovError(
            f"The {model.name} model needs several entry cohorts. Add some with "
            f"{option('entry_every')}."
        )
    cells = cells_on(grid, *places, pairs, kind=kind)
    if design.covariates is not None:
        require_known(model, _variances(cells), grid)
    return bind(model, cells, grid, constrained=False), cells


def require_finite(values: Float[np.ndarray, "..."]) -> None:
    if not np.isfinite(values).all():
        raise JaxcovError("These values give a variance that is not finite. Change them.")


@compiling.kernel
def _covariance(
    kernel: Kernel, x: Float[AnyArray, " coordinates"], cells: Cells
) -> Float[Array, " cells"]:
    return kernel.covariance(kernel.tables(x), cells)
