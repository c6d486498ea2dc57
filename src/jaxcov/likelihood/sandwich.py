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


class Curvature(NamedTuple):
    """At the maximum."""

    matrix: np.ndarray  # minus the Hessian, with the means at their best
    response: np.ndarray  # how those move with each coordinate


class Sandwich(NamedTuple):
    spread: np.ndarray  # the covariance of the estimate along the open directions
    # The trace of the inverse Hessian times the variance of the score. With normal shocks and
    # independent people of equal weight, it is near the number of parameters.
    trace: float
    rank: int  # that number, less what is on a bound


def sandwich(
    curvature: Curvature, scores: Float[np.ndarray, "units k"], directions: np.ndarray
) -> Sandwich | None:
    """None if the likelihood is not concave in these directions."""
    values, vectors = np.linalg.eigh(directions.T @ curvature.matrix @ directions)
    if not (values > 1e-9).all():
        return None
    root = vectors / np.sqrt(values)
    whitened = scores @ directions @ root
    influence = whitened @ root.T
    return Sandwich(influence.T @ influence, float((whitened**2).sum()), len(values))


def curvature_at(surface: Surface, point: Point) -> Curvature:
    with compiling.quickly(surface.little_work):
        matrix, response = _concentrated_curvature(surface, point)
    if surface.restricted:
        matrix = matrix - _restriction_hessian(surface, point.x, matrix)
    return Curvature(matrix, response)


def _restriction_hessian(surface: Surface, x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """By differences of its gradient, over a thousandth of a standard error."""
    steps = 1e-3 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1))
    here = surface.restriction(x)[1]
    moved = np.array([surface.restriction(x + step)[1] for step in np.diag(steps)])
    hessian = (moved - here) / steps[:, None]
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
    scores += np.outer(sizes / sizes.sum(), point.gradient - scores.sum(axis=0))
    return scores / np.sqrt(1 - surface.data.share_of_means)


def _concentrated_curvature(surface: Surface, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Minus the Hessian with the means at their best, and how they move with each coordinate."""
    table, size = surface.data.means, len(point.x)
    hessian, by_stratum = np.zeros((size, size)), np.zeros((size, *table.index.shape))
    for arguments in surface.by_block(point.x, point.means):
        changes = differentiate_along(*arguments)
        hessian += np.asarray(changes[0])
        by_stratum += np.asarray(changes[1])
    cross = np.stack([table.collect(each) for each in by_stratum])
    response = solve_means(surface.mean_root(point.x), cross)
    return -hessian - np.einsum("igd,jgd->ij", cross, response), response


def _unit_scores(surface: Surface, point: Point, response: np.ndarray) -> np.ndarray:
    data, engine, shared = surface.data, surface.gaussian.engine, surface.gaussian.blocks
    width, n_people, size = shared.rows.root.shape[1], len(data.y), len(point.x)
    people = in_blocks(surface.people, width, n_people)
    means, directions = data.means.spread(point.means), (np.eye(size), data.means.spread(response))
    stage, unit = data.histories.first_stage, sampling_units(data.histories)
    scores = np.zeros((count_units(data.histories), size))
    if stage:
        by_coefficient = np.zeros((stage.design.shape[1], size))
        rows = data.on_periods(design_rows(data.histories))
    for number in range(int(people.count)):
        own = slice(number * width, min((number + 1) * width, n_people))
        count = own.stop - own.start
        arguments = (engine, point.x, means, people.block(number), directions)
        np.add.at(scores, unit[own], np.asarray(scores_along(*arguments)[0]).T[:count])
        if stage:
            changes = differentiate_along(*arguments)
            by_y = np.asarray(changes[2]).T[:count] * surface.people.root[own, None, None]
            seen = data.seen[own]
            by_coefficient -= stage.design[rows[own][seen]].T @ by_y[seen]
    if stage:
        gram = normal_equations(data.histories).gram
        scores += FirstStageCorrection(by_coefficient.T, gram).influence(
            unit_scores(data.histories)
        )
    return scores
