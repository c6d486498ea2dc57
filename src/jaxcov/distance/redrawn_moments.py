"""Three ways to draw the moments of bootstrap replicates, and to weight them.

Each has a method `targets`, which gives the first `count` of the replicates with these `numbers`,
and takes `recentre` off their moments.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.distance.prediction import Target
from jaxcov.distance.weights import Weighting
from jaxcov.inference.resampling import draw_counts
from jaxcov.moments.moment_set import MomentSet
from jaxcov.moments.random_blocks import BlockSums
from jaxcov.moments.resampling import Resampler
from jaxcov.moments.tile_influence import TileInfluence
from jaxcov.moments.views import redrawn
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import replicate_key
from jaxcov.runtime.blocks import map_first

# The number of no replicate, whose key is free for sorting the units into blocks.
_SPARE_NUMBER = 2**32 - 1


class OnDevice(NamedTuple):
    """Replicates from the whole panel, which lies in tiles on the device."""

    resampler: Resampler
    at_once: int

    @compiling.light_kernel
    def targets(
        self,
        rule: Weighting,
        seed: Int[Array, ""],
        recentre: Float[Array, " moments"],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
    ) -> Target:
        def one(number: Int[Array, ""]) -> Target:
            counts = draw_counts(seed, number, self.resampler.n_units)
            drawn = TileInfluence(self.resampler, counts)
            target = rule.target(drawn.replicate, drawn, jnp)
            return target._replace(values=target.values - recentre)

        return map_first(one, numbers, count, self.at_once)


@compiling.kernel
def draw_labels(seed: Int[AnyArray, ""], n_units: int, n_blocks: int) -> Int[Array, " units"]:
    """Put each unit in a random block, which is the same for all replicates."""
    key = replicate_key(seed, jnp.uint32(_SPARE_NUMBER))
    return (jax.random.uniform(key, (n_units,)) * n_blocks).astype(jnp.int32)


@compiling.kernel
def draw_blocks(
    seed: Int[AnyArray, ""], number: Int[AnyArray, ""], shape: tuple[int, int]
) -> Float[Array, "sets blocks"]:
    """Count how often one replicate draws each block of each set.

    Drawing one fewer than there are gives the right variance (Rao and Wu).
    """
    n_sets, n_blocks = shape
    uniform = jax.random.uniform(replicate_key(seed, number), (n_sets, n_blocks - 1))
    drawn = (uniform * n_blocks).astype(jnp.int32)
    counts = (drawn[..., None] == jnp.arange(n_blocks)).sum(axis=1)
    return 1.0 * counts


class InBlocks(NamedTuple):
    """Replicates from the sums of random blocks of people, which need no panel on the device."""

    sums: BlockSums
    at_once: int

    @compiling.kernel
    def targets(
        self,
        rule: Weighting,
        seed: Int[Array, ""],
        recentre: Float[Array, " moments"],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
    ) -> Target:
        def one(number: Int[Array, ""]) -> Target:
            counts = draw_blocks(seed, number, self.sums.shape)
            target = rule.target(self.sums.replicate(counts), None, jnp)
            return target._replace(values=target.values - recentre)

        return map_first(one, numbers, count, self.at_once)


@dataclass(frozen=True, eq=False)
class InPasses:
    """Replicates of any moments, each by a pass over the panel on the host. It may be on disk."""

    moments: MomentSet
    shape: Target  # the fit's own

    def targets(
        self,
        rule: Weighting,
        seed: Int[Array, ""],
        recentre: Float[Array, " moments"],
        numbers: Int[Array, " chunk"],
        count: Int[Array, ""],
    ) -> Target:
        each = [self._target(rule, seed, number) for number in numbers[:count]]
        if not each:
            each.append(self.shape)
        while len(each) < len(numbers):  # the stack has a row for every number
            each.append(each[-1])
        targets = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return targets._replace(values=targets.values - np.asarray(recentre))

    def _target(self, rule: Weighting, seed: Int[Array, ""], number: Int[Array, ""]) -> Target:
        """Draw one replicate's people, and take and weight their moments."""
        people = self.moments.known_people("The bootstrap")
        counts = draw_counts(seed, np.array(number), people.outline.n_units)
        drawn = self.moments.remeasured(redrawn(people, np.asarray(counts, np.uint8)))
        usable = rule.usable(drawn.n, drawn.variance)
        return Target(
            values=drawn.values,
            root=rule.root(drawn.n, usable, drawn.variance, np),
            cell_weights=None if self.shape.cell_weights is None else drawn.cell_weights,
            cell_averages=None if self.shape.cell_averages is None else drawn.cell_averages,
        )


Redraws = OnDevice | InBlocks | InPasses
