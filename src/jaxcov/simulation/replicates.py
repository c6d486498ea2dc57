"""A chunk of a study's replicates, as a task for the batch runner: draw, fit, and measure."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxcov.inference.distance import Distance, Target, whiten
from jaxcov.inference.estimate import best_attempt, is_exact
from jaxcov.inference.solver import Solver
from jaxcov.inference.weights import SINGULAR
from jaxcov.models.cells import AnyArray
from jaxcov.runtime import compiling
from jaxcov.runtime.blocks import map_first, one_by_one
from jaxcov.simulation.sources import Measure, Source
from jaxcov.solve.queue import Solution


class Fitter(NamedTuple):
    name: str  # the prefix of its rows
    solver: Solver
    starts: AnyArray
    released: Solver | None  # without the constraints, for Wald tests
    errors: bool
    overidentification: bool


class Trial(NamedTuple):
    """All the fits to one true model's moments under one kind of weights."""

    truth: int
    measure: Measure
    fitters: tuple[Fitter, ...]


class Batch(NamedTuple):
    source: Source
    trials: tuple[Trial, ...]
    seed: AnyArray
    at_once: int


def run_replicates(batch: Batch, numbers: Array, count: Array) -> dict[str, Array]:
    samples = batch.source.draw(batch.seed, numbers, count, batch.at_once)
    rows: dict[str, Array] = {}
    for truth, measure, fitters in batch.trials:
        targets = _targets(measure, samples[truth], count, batch.at_once)
        for fitter in fitters:
            best = best_of(fitter.solver, targets, fitter.starts[None], count)
            found = [(fitter.name, best, fitter.overidentification)]
            if fitter.released is not None:
                starts = _with_first(best.x, fitter.starts)
                freed = best_of(fitter.released, targets, starts, count)
                found.append((f"{fitter.name}.released", freed, False))
            for name, solution, tested in found:
                own = {"x": solution.x, "status": solution.status}
                if fitter.errors:
                    distance = replace(fitter.solver.distance, sketch=None)
                    stacks = (samples[truth], targets, solution.x)
                    own |= _evidence(measure, distance, stacks, count, batch.at_once, tested)
                rows |= {f"{name}.{key}": values for key, values in own.items()}
    return rows


def best_of(solver: Solver, targets: Target, starts: Array, count: Array) -> Solution:
    """Each target's best solution. `starts` is targets (or 1) x starts x coordinates."""
    total = len(targets.values) * starts.shape[1]
    # The queue always has the solver's own size, so it is compiled once.
    attempts = [
        solver.run(*_queue(targets, starts, count, np.array(first), solver.capacity))
        for first in range(0, total, solver.capacity)
    ]
    return _best(attempts, targets, starts.shape[1])


@compiling.kernel
def _targets(measure: Measure, samples: Any, count: Array, at_once: int) -> Target:
    return map_first(measure.target, samples, count, at_once)


@compiling.kernel
def _queue(
    targets: Target, starts: Array, count: Array, first: AnyArray, size: int
) -> tuple[Target, Array, Array]:
    target, start = jnp.divmod(first + jnp.arange(size), starts.shape[1])
    return (
        jax.tree.map(lambda leaf: leaf.at[target].get(mode="clip"), targets),
        starts.at[target, start].get(mode="clip"),
        jnp.clip(count * starts.shape[1] - first, 0, size),
    )


@compiling.kernel
def _best(attempts: list[Solution], targets: Target, n_starts: int) -> Solution:
    def choose(own: Solution, target: Target) -> Solution:
        best = best_attempt(own, target, jnp)
        return jax.tree.map(lambda leaf: leaf[best], own)

    def by_target(*parts: Array) -> Array:
        whole = jnp.concatenate(parts)[: len(targets.values) * n_starts]
        return whole.reshape(-1, n_starts, *whole.shape[1:])

    return jax.vmap(choose)(jax.tree.map(by_target, *attempts), targets)


@compiling.kernel
def _with_first(own: Array, shared: Array) -> Array:
    return jax.vmap(lambda first: jnp.concatenate([first[None], shared]))(own)


@compiling.kernel
def _evidence(
    measure: Measure, distance: Distance, stacks: Any, count: Array, at_once: int, tested: bool
) -> dict[str, Array]:
    """Small matrices from which errors and tests follow, once the binding constraints are known."""

    def one(own: tuple[Any, Target, Array]) -> dict[str, Array]:
        sample, target, x = own
        fitted, slopes = distance.linearize(x, None)
        basis, factor = _qr(whiten(target.root, slopes.T))
        residuals = whiten(target.root, target.values - fitted)
        objective = residuals @ residuals
        found = {
            "factor": factor,
            "meat": measure.covariance(sample, whiten(target.root.T, basis)),
            "explained": jnp.where(
                is_exact(objective, target), 0, residuals @ basis / objective**0.5
            ),
        }
        if tested:
            columns = jnp.column_stack([slopes.T, target.values - fitted])
            found["misfit"] = _whitened_factor(measure.covariance(sample, None), columns)
        return found

    return map_first(one, stacks, count, at_once)


@one_by_one
def _qr(matrix: Array) -> tuple[Array, Array]:
    return jnp.linalg.qr(matrix)


@one_by_one
def _whitened_factor(omega: Array, columns: Array) -> Array:
    """`R` with `R'R = columns' omega^-1 columns`; NaN if `omega` is singular."""
    scale = jnp.diag(omega)[:, None] ** -0.5
    root = jnp.linalg.cholesky(omega * scale * scale.T)
    factor = jnp.linalg.qr(solve_triangular(root, columns * scale, lower=True), mode="r")
    return jnp.where(jnp.diag(root).min() ** 2 > SINGULAR, factor, jnp.nan)
