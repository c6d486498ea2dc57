"""Replicates that are whole panels, and go through the same sums as the bootstrap's."""

from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.inference.distance import Target
from jaxcov.inference.estimate import Problem
from jaxcov.inference.replicates import Reweighter, make_reweighter
from jaxcov.models.cells import AnyArray
from jaxcov.moments.resampled_influence import unit_influence
from jaxcov.moments.resampling import Replicate
from jaxcov.runtime.batch import replicate_key
from jaxcov.runtime.blocks import map_first
from jaxcov.simulation.design import Design
from jaxcov.simulation.process import Process
from jaxcov.simulation.sources import Measure, Source


@final
class Panels(Source):
    """A sample is a row for each place in `people`, with values in every wave."""

    processes: tuple[Process, ...]
    people: AnyArray  # blocks x people's numbers, padded
    strata: AnyArray  # of each block

    def draw(self, seed: Array, numbers: Array, count: Array, at_once: int) -> list[Any]:
        blocks = (self.people, self.strata)
        return [_draw(each, blocks, seed, numbers, count, at_once) for each in self.processes]


@eqx.filter_jit  # XLA's default code generator draws random numbers faster
def _draw(
    process: Process, blocks: Any, seed: Array, numbers: Array, count: Array, at_once: int
) -> Array:
    def panel(number: Array) -> Array:
        y = jax.lax.map(lambda block: process.draw(replicate_key(seed, number), *block), blocks)
        return y.reshape(-1, y.shape[-1])

    return map_first(panel, numbers, count, at_once)


@final
class PanelMeasure(Measure):
    reweighter: Reweighter
    rows: AnyArray  # for each place in the resampler's tiles, a row of the sample

    def target(self, sample: Array) -> Target:
        reweighter, counts, replicate = self._sums(sample)
        # Every replicate has the same people, so the cell map's own weights serve for all.
        return reweighter.target(counts, replicate)._replace(cell_weights=None)

    def covariance(self, sample: Array, matrix: Array | None) -> Array:
        reweighter, counts, replicate = self._sums(sample)
        scores = unit_influence(reweighter.resampler, counts, replicate, matrix)
        return scores.T @ scores

    def _sums(self, sample: Array) -> tuple[Reweighter, Array, Replicate]:
        tiles = self.reweighter.resampler.tiles
        reweighter = _holding(self.reweighter, jnp.where(tiles.seen, sample[self.rows], 0))
        counts = jnp.ones(reweighter.resampler.n_units)
        return reweighter, counts, reweighter.resampler.replicate(counts)


def _holding(reweighter: Reweighter, y: Array | None) -> Reweighter:
    old = reweighter.resampler
    new = replace(old, tiles=old.tiles._replace(y=y), shares_products=False)
    return replace(reweighter, resampler=new)


def make_panels(processes: list[Process], design: Design) -> tuple[Panels, np.ndarray]:
    """Also returns the row of a sample that holds each person of the panel."""
    members = design.members
    sizes = np.array([len(each) for each in members])
    size = min((8, 32, 128), key=lambda size: np.ceil(sizes / size).sum() * (size + 4))
    places = _in_tiles(members, size)
    rows = np.zeros(len(design.present), np.int32)
    rows[places[places >= 0]] = np.flatnonzero(places >= 0)
    people = design.present[places]
    return Panels(tuple(processes), people, design.stratum[design.pattern[people[:, 0]]]), rows


def make_panel_measure(problem: Problem, rows: np.ndarray) -> PanelMeasure:
    reweighter = make_reweighter(problem.moments, problem.bound, problem.weights)
    members = problem.moments._influence.sample.strata[2]
    places = _in_tiles(members, reweighter.resampler.tiles.unit.shape[1])
    return PanelMeasure(_holding(reweighter, None), rows[places])


def _in_tiles(members: list[np.ndarray], size: int) -> np.ndarray:
    """Each stratum's people in rows of `size`, filled up with -1."""
    padded = [np.pad(each, (0, -len(each) % size), constant_values=-1) for each in members]
    return np.concatenate(padded).reshape(-1, size)
