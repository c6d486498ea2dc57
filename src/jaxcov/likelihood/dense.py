"""The same prediction errors as the filter's, from each row's whole covariance matrix.

This is slower, but serves any model, with or without a state-space form.
"""

import threading
from contextlib import AbstractContextManager, nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from jaxcov.likelihood.rows import FilterRows
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Cells
from jaxcov.models.kernel import Kernel
from jaxcov.runtime.arrays import AnyArray

_TURN = threading.Lock()


def taking_turns(is_dense: bool) -> AbstractContextManager[object]:
    """Keep fits on several threads from factoring dense likelihoods at the same time.

    `runtime.blocks.one_by_one` says why.
    """
    return _TURN if is_dense else nullcontext()


class Dense(eqx.Module):
    """Gives the likelihood's prediction errors from the covariances of every pair of dates."""

    kernel: Kernel
    first_wave: Int[AnyArray, ""]
    entry: Int[AnyArray, " strata"]
    cohort: Int[AnyArray, " strata"]
    last_seen: Int[AnyArray, " strata"]
    delays: Int[AnyArray, "strata variables"] | None

    @classmethod
    def of(cls, bound: BoundModel) -> "Dense":
        grid = bound.grid
        return cls(
            kernel=bound.kernel,
            first_wave=np.array(grid.waves[0], np.int32),
            entry=np.array(grid.entry, np.int32),
            cohort=np.array(grid.cohort, np.int32),
            last_seen=np.array(grid.last_seen, np.int32),
            delays=None if grid.kinds.delays is None else grid.delays.astype(np.int32),
        )

    def parts(
        self, x: Float[Array, " k"], rows: FilterRows
    ) -> Float[Array, "terms rows columns columns"]:
        """Each term's covariance matrix for each row, with 0 where the row is not seen."""
        cells = self._cells(rows)
        seen = rows.seen.T
        both_seen = seen[:, :, None] & seen[:, None, :]
        covariances = []
        for term, tables in zip(self.kernel.terms, self.kernel.tables(x), strict=True):
            covariances.append(jnp.where(both_seen, term.lookup(tables, cells), 0))
        return jnp.stack(covariances)

    def innovations(
        self, x: Float[Array, " k"], rows: FilterRows, residuals: Float[Array, "columns rows"]
    ) -> tuple[Float[Array, "columns rows"], Float[Array, "columns rows"]]:
        """One-step prediction errors and their variances, as `Filter.innovations` gives them.

        With `L` the Cholesky factor of a row's covariance matrix, the errors are
        `diag(L) * solve(L, residuals)`, and their variances are `diag(L)**2`.
        """

        def one_row(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            covariance, seen, residual = row
            factor = cholesky_where(seen, covariance)
            standardised = solve_triangular(factor, jnp.where(seen, residual, 0), lower=True)
            deviations = jnp.diag(factor)
            return standardised * deviations, deviations**2

        covariances = self.parts(x, rows).sum(axis=0)
        # A loop, because two large batches of factorisations can deadlock jaxlib's thread pool.
        errors, variances = jax.lax.map(one_row, (covariances, rows.seen.T, residuals.T))
        return errors.T, variances.T

    def _cells(self, rows: FilterRows) -> Cells:
        """A cell for every row and pair of columns, with the earlier date first."""
        columns = np.arange(len(rows.seen), dtype=np.int32)
        since_first_wave, variable = np.divmod(columns, self.kernel.n_variables)
        # A real date stands in for one that is not seen, where a component might give NaN.
        stand_in = self.last_seen[rows.stratum, None]
        date = jnp.where(rows.seen.T, self.first_wave + since_first_wave, stand_in)
        in_order = date[:, :, None] <= date[:, None, :]

        def at_each_date(by_column: AnyArray) -> tuple[Array, Array]:
            """The values at each cell's earlier date, and at its later one."""
            down = by_column[..., :, None]
            across = by_column[..., None, :]
            return jnp.where(in_order, down, across), jnp.where(in_order, across, down)

        def in_each_cell(by_row: AnyArray) -> Array:
            return jnp.broadcast_to(by_row[:, None, None], in_order.shape)

        s, t = at_each_date(date)
        entry = in_each_cell(self.entry[rows.stratum])
        cohort = in_each_cell(self.cohort[rows.stratum])
        stratum = in_each_cell(rows.stratum)
        variables = None
        if self.kernel.n_variables > 1:
            variables = at_each_date(variable)
        experience = None
        if rows.reports is not None:
            reports = jnp.where(rows.seen.T, rows.reports.T, date - entry[:, 0])
            at_s, at_t = at_each_date(reports)
            experience = (at_s, at_t, at_s * at_t)
        delays = None
        if self.delays is not None:
            delays = at_each_date(jnp.asarray(self.delays)[rows.stratum][:, variable])
        places = (s, t, entry, cohort, stratum, self.first_wave)
        return Cells(*places, experience, None, variables, delays)


def cholesky_where(
    seen: Bool[Array, " columns"], covariance: Float[Array, "columns columns"]
) -> Float[Array, "columns columns"]:
    """The Cholesky factor of a matrix that is 0 at the dates not seen, with a 1 put in for each."""
    return jnp.linalg.cholesky(covariance + jnp.diag(~seen))
