"""The sampling covariance of a maximum-likelihood estimate, whether or not shocks are normal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.likelihood.gaussian import differentiate_along, scores_along
from jaxcov.likelihood.rows import in_blocks
from jaxcov.likelihood.surface import Point, Surface, solve_means
from jaxcov.moments.first_stage import FirstStageCorrection, normal_equations, unit_scores
from jaxcov.moments.strata import count_units, design_rows, sampling_units
from jaxcov.runtime import compiling

# The likelihood counts as concave if minus its Hessian has no eigenvalue as small as this.
_LEAST_CURVATURE = 1e-9
# Differences of a gradient are taken over this many standard errors.
_STEP = 1e-3


class Curvature(NamedTuple):
    """The second derivatives of the log-likelihood at its maximum."""

    matrix: Float[np.ndarray, "k k"]  # minus the Hessian, with the means at their best
    response: Float[np.ndarray, "k groups dates"]  # how those means move with each coordinate


class Sandwich(NamedTuple):
    """The sampling covariance along the directions that are identified and off their bounds."""

    spread: Float[np.ndarray, "open open"]
    # The trace of the inverse Hessian times the variance of the score. With normal shocks and
    # independent people of equal weight, it is near the number of parameters.
    trace: float
    rank: int  # that number, less what is on a bound


def sandwich(
    curvature: Curvature,
    scores: Float[np.ndarray, "units k"],
    directions: Float[np.ndarray, "k open"],
) -> Sandwich | None:
    """Compute `H^-1 S'S H^-1` along these directions, for the curvature `H` and the scores `S`.

    Return None if the likelihood is not concave along them.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(directions.T @ curvature.matrix @ directions)
    if not (eigenvalues > _LEAST_CURVATURE).all():
        return None
    inverse_root = eigenvectors / np.sqrt(eigenvalues)
    whitened = scores @ directions @ inverse_root
    influence = whitened @ inverse_root.T
    return Sandwich(
        spread=influence.T @ influence, trace=float((whitened**2).sum()), rank=len(eigenvalues)
    )


def curvature_at(surface: Surface, point: Point) -> Curvature:
    with compiling.quickly(surface.little_work):
        matrix, response = _concentrated_curvature(surface, point)
    if surface.restricted:
        matrix = matrix - _restriction_hessian(surface, point.x, matrix)
    return Curvature(matrix, response)


def _restriction_hessian(
    surface: Surface, x: Float[np.ndarray, " k"], curvature: Float[np.ndarray, "k k"]
) -> Float[np.ndarray, "k k"]:
    """Find the Hessian of the term that REML adds, by forward differences of its gradient."""
    steps = _STEP / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1))
    _, gradient = surface.restriction(x)
    moved = np.array([surface.restriction(x + step)[1] for step in np.diag(steps)])
    hessian = (moved - gradient) / steps[:, None]
    return (hessian + hessian.T) / 2


def unit_scores_at(
    surface: Surface, point: Point, curvature: Curvature
) -> Float[np.ndarray, "units k"]:
    """For each person or cluster, the concentrated likelihood's score, first stage included."""
    with compiling.quickly(surface.little_work):
        scores = _unit_scores(surface, point, curvature.response)
    if not surface.restricted:
        return scores
    # Residuals about fitted means are too small, and so are the scores' spread and their sum.
    unit = sampling_units(surface.data.histories)
    sizes = np.bincount(unit, surface.data.seen.sum(axis=1) * surface.data.weight)
    shortfall = point.gradient - scores.sum(axis=0)
    scores += np.outer(sizes / sizes.sum(), shortfall)
    return scores / np.sqrt(1 - surface.data.share_of_means)


def _concentrated_curvature(
    surface: Surface, point: Point
) -> tuple[Float[np.ndarray, "k k"], Float[np.ndarray, "k groups dates"]]:
    """Return minus the Hessian with the means at their best, and how they move with `x`.

    For the Hessian `H` in `x`, the cross derivatives `C`, and the means' information `M`, the means
    move by `M^-1 C`, and the curvature is `-H - C' M^-1 C`.
    """
    table = surface.data.means
    size = len(point.x)
    hessian = np.zeros((size, size))
    by_stratum = np.zeros((size, *table.index.shape))
    for arguments in surface.by_block(point.x, point.means):
        by_x, by_means, _ = differentiate_along(*arguments)
        hessian += np.asarray(by_x)
        by_stratum += np.asarray(by_means)
    cross = np.stack([table.collect(each) for each in by_stratum])
    response = solve_means(surface.mean_root(point.x), cross)
    return -hessian - np.einsum("igd,jgd->ij", cross, response), response


def _unit_scores(
    surface: Surface, point: Point, response: Float[np.ndarray, "k groups dates"]
) -> Float[np.ndarray, "units k"]:
    """Sum people's scores by sampling unit, and add each unit's effect through the first stage.

    The scores are derivatives along each coordinate, with the means following by their `response`.
    """
    data = surface.data
    histories = data.histories
    n_people = len(data.y)
    size = len(point.x)
    width = surface.gaussian.blocks.rows.root.shape[1]
    people = in_blocks(surface.people, width, n_people)
    means = data.means.spread(point.means)
    directions = (np.eye(size), data.means.spread(response))
    unit = sampling_units(histories)
    scores = np.zeros((count_units(histories), size))

    first_stage = histories.first_stage
    if first_stage:
        # The derivative of the total score by each coefficient of the first stage.
        by_coefficient = np.zeros((first_stage.design.shape[1], size))
        rows = data.on_periods(design_rows(histories))
    for number in range(int(people.count)):
        own = slice(number * width, min((number + 1) * width, n_people))
        count = own.stop - own.start  # the rest of the block is padding
        arguments = (surface.gaussian.engine, point.x, means, people.block(number), directions)
        by_person, _ = scores_along(*arguments)
        np.add.at(scores, unit[own], np.asarray(by_person).T[:count])
        if first_stage:
            _, _, by_weighted_y = differentiate_along(*arguments)
            by_y = np.asarray(by_weighted_y).T[:count] * surface.people.root[own, None, None]
            seen = data.seen[own]
            regressors = first_stage.design[rows[own][seen]]
            by_coefficient -= regressors.T @ by_y[seen]
    if first_stage:
        correction = FirstStageCorrection(by_coefficient.T, normal_equations(histories).gram)
        scores += correction.influence(unit_scores(histories))
    return scores
