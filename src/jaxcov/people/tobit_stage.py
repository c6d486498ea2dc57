"""The first stage of censored earnings: least squares, with each censored value at its expectation.

The residuals e = y - X b have a Tobit model in each cell, as in `marginals.py`, and b solves

    X'W E[e | data] = 0.

So b estimates what least squares would give on the latent earnings, however their variance differs
by date and experience. With nothing censored, it is least squares.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxcov.people.entry_bands import Marginals, TobitStage
from jaxcov.people.histories import Histories, People
from jaxcov.people.marginals import (
    CONVERGED,
    MAX_ITERATIONS,
    TITLE,
    CellSums,
    Observations,
    capped_marginals,
    not_converged,
    observations,
    require_exact_values,
    stepped,
)
from jaxcov.tables.blocks import add

_RIDGE = 1e-12  # of the diagonal, for the coefficient of a category that has nobody left

Coefficients = Float[np.ndarray, " controls"]
ByCell = Float[sparse.csr_array, "2*cells controls"]  # a row for each of a cell's two parameters


class _StageSums(NamedTuple):
    """The estimating equations of b and of the cells, with their derivatives."""

    cells: CellSums
    right_side: Coefficients  # X'W E[e | data]
    gram: Float[sparse.csr_array, "controls controls"]  # how fast that falls as b rises
    by_cells: ByCell  # how fast it rises with a cell's parameters, in standard units
    cells_by_coefficients: ByCell  # how fast a cell's scores fall as b rises


def fit_tobit_stage(people: People) -> Callable[[Histories], Histories]:
    """Find b by Newton's method, from the people's present first stage.

    Returns the function that gives any block of them the new one.
    """
    prior = capped_marginals(people)
    marginals = prior
    shift: Coefficients | None = None
    for _ in range(MAX_ITERATIONS):
        sums = reduce(add, people.map(partial(_sums_after, shift, marginals), TITLE))
        assert sums is not None
        require_exact_values(sums.cells, people.outline)
        cells = sums.cells.with_prior(marginals, prior)

        # Solve each cell's two equations for its own parameters, and then the rest for b.
        inverse = _block_diagonal(np.linalg.inv(cells.information).reshape(-1, 2, 2))
        feedback = sparse.csr_array(inverse @ sums.by_cells)
        gram = (sums.gram + feedback.T @ sums.cells_by_coefficients).toarray()
        step = solve_square(gram, sums.right_side + feedback.T @ cells.scores.ravel())
        cell_step = inverse @ (cells.scores.ravel() - sums.cells_by_coefficients @ step)
        shift = step if shift is None else shift + step
        marginals = stepped(marginals, cell_step.reshape(cells.scores.shape))
        # The fitted values move by this much, in the root mean square and in standard units.
        moved = np.sqrt(step @ (sums.gram @ step) / cells.weight.sum()) / prior.std.min()
        if max(moved, np.abs(cell_step).max()) < CONVERGED:
            return partial(shifted, shift, tobit=TobitStage(marginals, feedback))
    raise not_converged()


def solve_square(
    matrix: Float[np.ndarray, "controls controls"], right: Float[np.ndarray, "controls ..."]
) -> Float[np.ndarray, "controls ..."]:
    """Return `matrix^-1 right`. Unlike X'WX, the matrix of a censored stage is not symmetric."""
    diagonal = np.diag(matrix)
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = matrix * scale * scale[:, None]
    np.fill_diagonal(scaled, 1 + _RIDGE)
    return (scale * np.linalg.solve(scaled, (scale * right.T).T).T).T


def shifted(
    shift: Coefficients, histories: Histories, tobit: TobitStage | None = None
) -> Histories:
    """A block whose first stage has its coefficients moved by `shift`, and any new Tobit model."""
    stage = histories.first_stage
    assert stage is not None
    y = histories.y.copy()
    y[~np.isnan(y)] -= stage.design @ shift
    stage = replace(stage, coefficients=stage.coefficients + shift, tobit=tobit or stage.tobit)
    return replace(histories, y=y, first_stage=stage)


def tobit_equations(
    tobit: TobitStage, histories: Histories
) -> tuple[Float[np.ndarray, "controls controls"], Coefficients]:
    """One block's part of what stands for X'WX and X'We, once the cells have followed b."""
    sums = _stage_sums(tobit.marginals, histories)
    if sums is None:  # a replicate may have drawn nobody from it
        size = tobit.feedback.shape[1]
        return np.zeros((size, size)), np.zeros(size)
    gram = sums.gram + tobit.feedback.T @ sums.cells_by_coefficients
    return gram.toarray(), sums.right_side + tobit.feedback.T @ sums.cells.scores.ravel()


def tobit_scores(
    tobit: TobitStage, histories: Histories, unit: Int[np.ndarray, " people"], n_units: int
) -> Float[sparse.csr_array, "units controls"]:
    """Each unit's part of that X'We."""
    assert histories.first_stage is not None
    design = histories.first_stage.design
    scores = sparse.csr_array((n_units, design.shape[1]))
    for some in observations(histories, tobit.marginals):
        places = (unit[some.person], np.arange(len(some.person)))
        members = sparse.csr_array((some.weight, places), (n_units, len(some.person)))
        residuals = sparse.diags_array(_expected(tobit.marginals, some))
        in_cells = _in_cells(some, some.scores.first, some.scores.second, tobit.marginals)
        scores += members @ residuals @ design[some.rows] + members @ in_cells @ tobit.feedback
    return scores


def _sums_after(
    shift: Coefficients | None, marginals: Marginals, histories: Histories
) -> _StageSums | None:
    return _stage_sums(marginals, histories if shift is None else shifted(shift, histories))


def _stage_sums(marginals: Marginals, histories: Histories) -> _StageSums | None:
    assert histories.first_stage is not None
    total = None
    for some in observations(histories, marginals):
        design = histories.first_stage.design[some.rows]
        weighted = (sparse.diags_array(some.weight) @ design).T.tocsr()
        z, first, _, slope = some.scores
        std = marginals.std.take(some.cell)
        of_expected = _in_cells(some, std * (1 - slope), std * (first - slope * z), marginals)
        of_scores = _in_cells(some, slope / std, (first + slope * z) / std, marginals)
        own = _StageSums(
            cells=CellSums.of(some, marginals.mean.shape),
            right_side=weighted @ _expected(marginals, some),
            gram=weighted @ (sparse.diags_array(slope) @ design),
            by_cells=(weighted @ of_expected).T,
            cells_by_coefficients=(weighted @ of_scores).T,
        )
        total = add(total, own)
    return total


def _expected(marginals: Marginals, some: Observations) -> Float[np.ndarray, " some"]:
    """E[e | data]."""
    return marginals.mean.take(some.cell) + marginals.std.take(some.cell) * some.scores.first


def _in_cells(
    some: Observations,
    for_mean: Float[np.ndarray, " some"],
    for_std: Float[np.ndarray, " some"],
    marginals: Marginals,
) -> Float[sparse.csr_array, "some 2*cells"]:
    """A row for each observation, with these two values in the columns of its cell."""
    values = np.column_stack([for_mean, for_std]).ravel()
    columns = (2 * some.cell[:, None] + np.arange(2)).ravel()
    starts = 2 * np.arange(len(some.cell) + 1)
    shape = (len(some.cell), 2 * marginals.mean.size)
    return sparse.csr_array((values, columns, starts), shape)


def _block_diagonal(blocks: Float[np.ndarray, "cells 2 2"]) -> Float[sparse.bsr_array, "n n"]:
    n_cells = len(blocks)
    return sparse.bsr_array((blocks, np.arange(n_cells), np.arange(n_cells + 1)))
