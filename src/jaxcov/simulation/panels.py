"""Replicates that are whole panels, and go through the same sums as the bootstrap's."""

from __future__ import annotations

from dataclasses import replace
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.estimate import Problem
from jaxcov.distance.prediction import Target
from jaxcov.distance.weights import Weighting
from jaxcov.moments.balanced import Balanced
from jaxcov.moments.formed_omega import FormedOmega
from jaxcov.moments.resampling import Replicate, Resampler
from jaxcov.moments.tile_influence import TileInfluence
from jaxcov.moments.tiling import Tiling
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import replicate_key
from jaxcov.runtime.blocks import map_first
from jaxcov.runtime.hardware import on_cpu
from jaxcov.simulation.design import Design, in_rows
from jaxcov.simulation.process import Process
from jaxcov.simulation.sources import Measure, SampleSource

# A row for each place in the blocks, with values in every wave.
_Sample = Float[Array, "places waves"]


@final
class Panels(SampleSource):
    """Draws every person of every replicate, from each true model."""

    processes: tuple[Process, ...]
    people: Int[AnyArray, "blocks people"]  # as in `PeopleBlocks`
    strata: Int[AnyArray, " blocks"]
    wide: bool = eqx.field(static=True)  # all blocks at once, where a CPU takes one at a time

    def draw(
        self,
        seed: Int[Array, ""],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
        at_once: int,
    ) -> list[Float[Array, "chunk places waves"]]:
        return [
            _draw(process, self.people, self.strata, self.wide, seed, numbers, count, at_once)
            for process in self.processes
        ]


@compiling.drawing_kernel
def _draw(
    process: Process,
    people: Int[Array, "blocks people"],
    strata: Int[Array, " blocks"],
    wide: bool,
    seed: Int[Array, ""],
    numbers: Int[Array, " chunk"],
    count: Int[Array, ""],
    at_once: int,
) -> Float[Array, "chunk places waves"]:
    """Draw the samples of the first `count` of these replicates."""

    def sample(number: Int[Array, ""]) -> _Sample:
        y = draw_blocks(process, people, strata, seed, number, wide)
        return y.reshape(-1, y.shape[-1])

    return map_first(sample, numbers, count, at_once)


@compiling.drawing_kernel
def draw_blocks(
    process: Process,
    people: Int[AnyArray, "blocks people"],
    strata: Int[AnyArray, " blocks"],
    seed: Int[AnyArray, ""],
    number: Int[AnyArray, ""],
    wide: bool = False,
) -> Float[Array, "blocks people waves"]:
    """Draw some blocks of the replicate that has this `number`."""

    def one_block(block: tuple[Array, Array]) -> Float[Array, "people waves"]:
        keys, stratum = block
        return process.draw(keys, stratum, people.shape[1])

    blocks = (process.keys(replicate_key(seed, number), people), strata)
    if wide:
        return jax.vmap(one_block)(blocks)
    return jax.lax.map(one_block, blocks)


@final
class PanelMeasure(Measure):
    """Takes a sample's moments as a bootstrap replicate's, with everyone drawn once."""

    resampler: Resampler
    weighting: Weighting
    rows: Int[AnyArray, "tiles people"]  # for each place in the resampler, a row of the sample
    balanced: Balanced | None  # if so, it takes the same sums with less work

    def take(self, sample: _Sample) -> tuple[Target, Replicate]:
        known = None
        if self.balanced is not None:
            known = self.balanced.replicate(self._people(sample))
        influence = self._influence(sample, known)
        target = self.weighting.target(influence.replicate, influence, jnp)
        # Every replicate has the same people, so the cell map's own weights serve for all.
        sums = influence.replicate._replace(cell_weights=None, cell_averages=None)
        return target._replace(cell_weights=None), sums

    def variance(
        self, sample: _Sample, sums: Replicate, formed: bool
    ) -> TileInfluence | FormedOmega:
        if formed and self.balanced is not None:
            return self.balanced.omega(self._people(sample), sums.centres)
        influence = self._influence(sample, sums)
        return FormedOmega.of(influence) if formed else influence

    def _people(self, sample: _Sample) -> Float[Array, "people waves"]:
        """Take the people of a single stratum, whose tiles have their padding at the end."""
        return sample[self.rows.ravel()[: self.resampler.n_units]]

    def _influence(self, sample: _Sample, sums: Replicate | None) -> TileInfluence:
        y = jnp.where(self.resampler.tiles.block.seen, sample[self.rows], 0)
        once_each = jnp.ones(self.resampler.n_units)
        return TileInfluence(_with_earnings(self.resampler, y), once_each, sums)


def _with_earnings(resampler: Resampler, y: Float[Array, "tiles people waves"] | None) -> Resampler:
    block = resampler.tiles.block._replace(y=y)
    tiles = resampler.tiles._replace(block=block)
    return replace(resampler, tiles=tiles, shares_products=False)


def make_panels(
    processes: list[Process], design: Design
) -> tuple[Panels, Int[np.ndarray, " people"]]:
    """Return the source of samples, and the row of a sample that holds each person of the panel."""
    blocks = design.blocks
    return Panels(tuple(processes), blocks.people, blocks.strata, wide=not on_cpu()), blocks.places


def make_panel_measure(problem: Problem, rows: Int[np.ndarray, " people"]) -> PanelMeasure:
    """Lay out the tiles of `problem`'s panel, to be filled from these `rows` of each sample."""
    tiling = Tiling(problem.covariances)
    resampler = tiling.resampler(with_reports=problem.bound.reads_reports)
    people = in_rows(tiling.strata.members(tiling.histories), tiling.shape[1])
    weighting = Weighting.of(problem.moments, problem.weights)
    balanced = Balanced.of(resampler)
    return PanelMeasure(_with_earnings(resampler, None), weighting, rows[people], balanced)
