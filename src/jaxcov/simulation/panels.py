"""Replicates that are whole panels, and go through the same sums as the bootstrap's."""

from __future__ import annotations

from dataclasses import replace
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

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
from jaxcov.simulation.observation import Observer
from jaxcov.simulation.process import Process
from jaxcov.simulation.sources import Headcount, Measure, SampleSource

# The most replicates in a chunk. On a CPU, more would leave cores idle in a short study.
MOST_ON_CPU = 100
MOST_ON_GPU = 1024

# A row for each place in the blocks, with values in every wave.
_Sample = Float[Array, "places waves"]


@final
class Panels(SampleSource):
    """Draws every person of every replicate, from each true model."""

    processes: tuple[Process, ...]
    people: Int[AnyArray, "blocks people"]  # as in `PeopleBlocks`
    strata: Int[AnyArray, " blocks"]
    wide: bool = eqx.field(static=True)  # all blocks at once, where a CPU takes one at a time
    # Without these two, a sample has values even where the design sees nobody.
    observer: Observer | None = None
    patterns: Int[AnyArray, "blocks people"] = None

    def draw(
        self,
        seed: Int[Array, ""],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
        at_once: int,
    ) -> list[Float[Array, "chunk places waves"]]:
        layout = replace(self, processes=())  # so that any number of them share a kernel
        return [_draw(each, layout, seed, numbers, count, at_once) for each in self.processes]


@compiling.drawing_kernel
def _draw(
    process: Process,
    panels: Panels,
    seed: Int[Array, ""],
    numbers: Int[Array, " chunk"],
    count: Int[Array, ""],
    at_once: int,
) -> Float[Array, "chunk places waves"]:
    """Draw the samples of the first `count` of these replicates."""

    def sample(number: Int[Array, ""]) -> _Sample:
        y = draw_blocks(process, panels.people, panels.strata, seed, number, panels.wide)
        if panels.observer is not None:
            y = observe_blocks(panels.observer, y, panels.people, panels.patterns, seed, number)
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


@compiling.drawing_kernel
def observe_blocks(
    observer: Observer,
    y: Float[Array, "blocks people waves"],
    people: Int[AnyArray, "blocks people"],
    patterns: Int[AnyArray, "blocks people"],
    seed: Int[AnyArray, ""],
    number: Int[AnyArray, ""],
) -> Float[Array, "blocks people waves"]:
    """Leave what is seen of some blocks of the replicate that has this `number`."""
    by_person = y.reshape(-1, y.shape[-1])
    seen = observer(replicate_key(seed, number), by_person, people.ravel(), patterns.ravel())
    return seen.reshape(y.shape)


@final
class PanelMeasure(Measure):
    """Takes a sample's moments as a bootstrap replicate's, with everyone drawn once."""

    resampler: Resampler
    weighting: Weighting
    rows: Int[AnyArray, "tiles people"]  # for each place in the resampler, a row of the sample
    balanced: Balanced | None  # if so, it takes the same sums with less work
    # A sample may have NaN where the design sees someone, so its counts are its own.
    has_gaps: bool = eqx.field(static=True)

    def take(self, sample: _Sample) -> tuple[Target, Replicate]:
        known = None
        if self.balanced is not None:
            known = self.balanced.replicate(self._people(sample))
        influence = self._influence(sample, known)
        target = self.weighting.target(influence.replicate, influence, jnp)
        sums = influence.replicate._replace(cell_weights=None, cell_averages=None)
        if self.has_gaps:
            return target, sums
        # Every replicate has the same people, so the cell map's own weights serve for all.
        return target._replace(cell_weights=None), sums

    def headcount(self, sample: _Sample, sums: Replicate) -> Headcount | None:
        # With clusters, a kernel is used only where gaps are too rare to move the corrections.
        if not self.has_gaps or self.resampler.clustered:
            return None
        n_people = self._seen(sample).any(axis=-1).sum()
        return Headcount(sums.people, n_people.astype(float), self.weighting.centred)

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
        seen = self._seen(sample)
        resampler = _with_earnings(self.resampler, jnp.where(seen, sample[self.rows], 0))
        if self.has_gaps:
            resampler = _seeing(resampler, seen)
        once_each = jnp.ones(resampler.n_units)
        return TileInfluence(resampler, once_each, sums)

    def _seen(self, sample: _Sample) -> Bool[AnyArray, "tiles people waves"]:
        by_design = self.resampler.tiles.block.seen
        return by_design & ~jnp.isnan(sample[self.rows]) if self.has_gaps else by_design


def _seeing(resampler: Resampler, seen: Bool[Array, "tiles people waves"]) -> Resampler:
    """Keep only these observations, in the moments and in any first stage."""
    tiles = resampler.tiles._replace(block=resampler.tiles.block._replace(seen=seen))
    if tiles.entries is not None:
        tiles = tiles._replace(entries=tiles.entries * seen[..., None])
    return replace(resampler, tiles=tiles)


def _with_earnings(resampler: Resampler, y: Float[Array, "tiles people waves"] | None) -> Resampler:
    block = resampler.tiles.block._replace(y=y)
    tiles = resampler.tiles._replace(block=block)
    return replace(resampler, tiles=tiles, shares_products=False)


def make_panels(
    processes: list[Process], design: Design, observer: Observer | None = None
) -> tuple[Panels, Int[np.ndarray, " people"]]:
    """Return the source of samples, and the row of a sample that holds each person of the panel."""
    blocks = design.blocks
    panels = Panels(tuple(processes), blocks.people, blocks.strata, wide=not on_cpu())
    if observer is not None:
        panels = replace(panels, observer=observer, patterns=design.pattern[blocks.people])
    return panels, blocks.places


def make_panel_measure(
    problem: Problem, rows: Int[np.ndarray, " people"], has_gaps: bool
) -> PanelMeasure:
    """Lay out the tiles of `problem`'s panel, to be filled from these `rows` of each sample."""
    tiling = Tiling(problem.covariances)
    resampler = tiling.resampler(with_reports=problem.bound.reads_reports)
    people = in_rows(tiling.strata.members(tiling.histories), tiling.shape[1])
    weighting = Weighting.of(problem.moments, problem.weights)
    balanced = None
    if has_gaps:  # a fit to the sample alone would leave such moments out
        weighting = replace(weighting, least_people=problem.moments.min_count)
    else:
        balanced = Balanced.of(resampler)
    layout = _with_earnings(resampler, None)
    return PanelMeasure(layout, weighting, rows[people], balanced, has_gaps)
