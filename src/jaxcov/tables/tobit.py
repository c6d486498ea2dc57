"""The normal regression with censoring from above, by maximum likelihood, from sums over blocks.

The latent outcome is x'b + s e, with e standard normal. It is seen if it is below its ceiling, and
otherwise y is the ceiling. With z = (x'b - y) / s, the log likelihood is, up to a constant,

    sum over exact rows of [log(1 / s) - z^2 / 2]  +  sum over censored rows of log Phi(z).

In Olsen's parameters, theta = (b / s, 1 / s), z is linear and the log likelihood is concave.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, special

from jaxcov.errors import JaxcovError
from jaxcov.tables.blocks import Blocks, Extent, n_true
from jaxcov.tables.least_squares import DesignRows, Regression, regress_blocks, sums_of
from jaxcov.tables.mills import inverse_mills

_TITLE = "Tobit model"
_MAX_ITERATIONS = 100
_FEWEST_EXACT = 3  # rows below the ceiling: one more than a mean and a variance take
_NO_VARIANCE = 1e-9  # residuals this small, relative to y, are rounding error
_CONVERGED = 1e-12  # for each row, twice the gain in log likelihood that a Newton step promises


class CensoredRows(NamedTuple):
    """One block's observations."""

    design: sparse.csr_array
    y: Float[np.ndarray, " rows"]  # the ceiling where it is censored
    censored: Bool[np.ndarray, " rows"]


def stacked(blocks: list[CensoredRows]) -> CensoredRows:
    """The rows of several blocks as one."""
    design = sparse.vstack([rows.design for rows in blocks], format="csr")
    y = np.concatenate([rows.y for rows in blocks])
    censored = np.concatenate([rows.censored for rows in blocks])
    return CensoredRows(design, y, censored)


@dataclass(frozen=True, eq=False)
class TobitFit:
    """The estimates, as a correction to a least-squares fit that ignores the censoring."""

    least_squares: Regression
    correction: Float[np.ndarray, " columns"]
    std: float  # of the errors

    def latent_mean(self, rows: CensoredRows) -> Float[np.ndarray, " rows"]:
        ordinary = self.least_squares.on(_unweighted(rows))
        return rows.y - ordinary.residuals + ordinary.design @ self.correction


class _OlsenRows(NamedTuple):
    """Rows in which z is `terms @ theta`."""

    terms: sparse.csr_array
    censored: Bool[np.ndarray, " rows"]


def fit_tobit(blocks: Blocks[CensoredRows]) -> TobitFit:
    """Maximise the likelihood of these rows, or say why it has no maximum."""
    # Each form of the rows is stored, since many passes read it.
    blocks, (n_rows, n_exact, extent) = blocks.store(lambda rows: (rows, _sizes(rows)), _TITLE)
    if n_exact < _FEWEST_EXACT:
        raise JaxcovError(f"only {n_exact} of {n_rows} rows are below the ceiling.")
    least_squares = _least_squares(blocks.then(_unweighted))
    # From here on the design has full rank, and y is the residual. That puts the start at b = 0.
    netted, sum_of_squares = blocks.store(partial(_netted, least_squares), _TITLE)
    _require_identified(netted, n_exact, max(-extent.low, extent.high))
    unit = np.sqrt(sum_of_squares / n_rows)
    olsen, _ = netted.store(lambda rows: (_in_olsen_form(unit, rows), None), _TITLE)
    n_columns = len(least_squares.coefficients)
    theta = _maximise(olsen, n_columns, n_rows, n_exact)
    std = unit / theta[-1]
    return TobitFit(least_squares, std * theta[:-1], float(std))


def _sizes(rows: CensoredRows) -> tuple[int, int, Extent]:
    return len(rows.y), n_true(~rows.censored), Extent.of(rows.y)


def _unweighted(rows: CensoredRows) -> DesignRows:
    return DesignRows(rows.design, rows.y, np.ones(len(rows.y)))


def _least_squares(blocks: Blocks[DesignRows]) -> Regression:
    return regress_blocks(blocks, blocks.total(sums_of, _TITLE))


def _netted(least_squares: Regression, rows: CensoredRows) -> tuple[CensoredRows, float]:
    """The rows with their least-squares residuals as y, and the sum of the squares of those."""
    ordinary = least_squares.on(_unweighted(rows))
    netted = CensoredRows(ordinary.design, ordinary.residuals, rows.censored)
    return netted, netted.y @ netted.y


def _require_identified(netted: Blocks[CensoredRows], n_exact: int, size_of_y: float) -> None:
    """The likelihood has a maximum if the exact rows alone fix every coefficient, and vary."""

    def exact_rows(rows: CensoredRows) -> DesignRows:
        exact = ~rows.censored
        return DesignRows(rows.design[exact], rows.y[exact], np.ones(n_true(exact)))

    def fit_in_block(rows: DesignRows) -> tuple[float, set[bool]]:
        fit = regression.on(rows)
        has_full_rank = fit.design.shape[1] == rows.design.shape[1]
        return fit.residuals @ fit.residuals, {has_full_rank}

    exact = netted.then(exact_rows)
    regression = _least_squares(exact)
    squares, [has_full_rank] = exact.total(fit_in_block, _TITLE)
    if not has_full_rank or np.sqrt(squares / n_exact) <= _NO_VARIANCE * size_of_y:
        raise JaxcovError("the rows below the ceiling are too few or too alike to fit the model.")


def _in_olsen_form(unit: float, rows: CensoredRows) -> _OlsenRows:
    """With y in this `unit`, 1 / s starts at 1, whatever the currency."""
    minus_y = sparse.csr_array(-rows.y[:, None] / unit)
    return _OlsenRows(sparse.hstack([rows.design, minus_y], format="csr"), rows.censored)


def _maximise(
    blocks: Blocks[_OlsenRows], n_columns: int, n_rows: int, n_exact: int
) -> Float[np.ndarray, " columns+1"]:
    """Newton's method, with each step halved until the likelihood does not fall."""

    def log_likelihood(theta: Float[np.ndarray, " columns+1"]) -> float:
        if theta[-1] <= 0:
            return -np.inf
        return n_exact * np.log(theta[-1]) + blocks.total(partial(_terms_in_z, theta), _TITLE)

    theta = np.append(np.zeros(n_columns), 1.0)
    current = log_likelihood(theta)
    for _ in range(_MAX_ITERATIONS):
        gradient, information = blocks.total(partial(_derivatives, theta), _TITLE)
        gradient[-1] += n_exact / theta[-1]
        information[-1, -1] += n_exact / theta[-1] ** 2
        step = np.linalg.solve(information, gradient)
        if step @ gradient < _CONVERGED * n_rows:
            return theta + step
        reached = log_likelihood(theta + step)
        while reached < current:
            step /= 2
            reached = log_likelihood(theta + step)
        theta = theta + step
        current = reached
    raise JaxcovError("the Tobit model did not converge.")


def _terms_in_z(theta: Float[np.ndarray, " columns+1"], rows: _OlsenRows) -> float:
    """The part of the log likelihood that depends on z."""
    z = rows.terms @ theta
    return special.log_ndtr(z[rows.censored]).sum() - 0.5 * (z[~rows.censored] ** 2).sum()


def _derivatives(
    theta: Float[np.ndarray, " columns+1"], rows: _OlsenRows
) -> tuple[Float[np.ndarray, " columns+1"], Float[np.ndarray, "columns+1 columns+1"]]:
    """The gradient of `_terms_in_z`, and its Hessian with the sign turned.

    In z, an exact row has the derivatives -z and -1. A censored row has m and -m (m + z), where
    m = phi(z) / Phi(z) is the inverse Mills ratio.
    """
    z = rows.terms @ theta
    z_censored = z[rows.censored]
    mills = inverse_mills(-z_censored)
    first = -z
    first[rows.censored] = mills
    curvature = np.ones(len(z))
    curvature[rows.censored] = mills * (mills + z_censored)
    gradient = rows.terms.T @ first
    information = rows.terms.T @ (rows.terms * curvature[:, None])
    return gradient, information.toarray()


def draw_above(
    limit: Float[np.ndarray, " draws"],
    mean: Float[np.ndarray, " draws"],
    std: Float[np.ndarray, " draws"],
    uniform: Float[np.ndarray, " draws"],
) -> Float[np.ndarray, " draws"]:
    """Turn uniform draws into normal ones that exceed `limit`.

    The draw y solves P(Y > y) = u P(Y > limit). In logs, that is accurate far into the tail.
    """
    log_tail = special.log_ndtr((mean - limit) / std) + np.log(uniform)
    return mean - std * special.ndtri_exp(log_tail)
