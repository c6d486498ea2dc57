"""The targets of a whole simulated panel, inside a kernel."""

from __future__ import annotations

from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.facts.blocks import EarningsBlock, Terms
from jaxcov.facts.cross_covariances import CrossCovariances
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.families import SHARES, Changes
from jaxcov.facts.named_facts import NamedFacts, by_variables, families_of, quantile_lags
from jaxcov.facts.names import Fact
from jaxcov.facts.own_moments import HistoryBlock
from jaxcov.facts.target_groups import Columns, Who
from jaxcov.facts.target_names import NamedTarget
from jaxcov.facts.target_statistic import FactsInWindow, sorted_targets
from jaxcov.moments.covariances import PeopleBlock
from jaxcov.runtime.arrays import AnyArray

# Sorting is slow in a kernel. Quantiles from this many bins err far less than a simulation does.
_BINS = 2048


class TargetLayout(eqx.Module):
    """All that some targets need besides y. Pass it to a kernel as an argument."""

    targets: tuple[NamedTarget, ...] = eqx.field(static=True)
    columns: Columns = eqx.field(static=True)
    who: Who
    weight: Float[AnyArray, " people"] | None = None

    def values(self, y: Float[Array, "people columns"]) -> Float[Array, " targets"]:
        """Take the targets of a panel, in their order, through each statistic's `sums`.

        `y` is laid out as `Histories.y`: a column for each wave and, within it, for each variable,
        with NaN where it is not seen. So a row of padding is all NaN.
        """
        parts, rows = sorted_targets(self.targets, self.columns)
        block = HistoryBlock(y, None if self.weight is None else self.weight[:, None], self.who)
        by_part = [
            self._facts(part, y)
            if isinstance(part, FactsInWindow)
            else part.finish(part.sums(block))
            for part in parts
        ]
        return jnp.concatenate(by_part)[rows]

    def _facts(
        self, part: FactsInWindow, y: Float[Array, "people columns"]
    ) -> Float[Array, " some"]:
        waves = np.array(self.columns.waves, np.int32)
        variables = self.columns.variables
        if part.window is not None:
            waves = waves[list(part.window.waves)]
            y = y[:, np.flatnonzero(np.repeat(part.window.waves, len(variables)))]
            y = jnp.where(part.window.members(self.columns, self.who), y, jnp.nan)
        experience = waves[:, None] - self.who.entry
        weight = None if self.weight is None else jnp.broadcast_to(self.weight, experience.shape)
        return FactLayout(part.facts, tuple(waves.tolist()), experience, weight, variables).values(
            y
        )


class FactLayout(eqx.Module):
    """All that some named facts need besides y."""

    facts: tuple[Fact, ...] = eqx.field(static=True)
    waves: tuple[int, ...] = eqx.field(static=True)  # the period of each, once
    experience: Int[AnyArray, "waves people"]
    weight: Float[AnyArray, "waves people"] | None = None
    variables: tuple[str, ...] = eqx.field(static=True, default=("y",))

    def values(self, y: Float[Array, "people columns"]) -> Float[Array, " facts"]:
        """Take the facts of a panel, in their order, through `NamedFacts.sums` and `finish`."""
        by_column = y.T
        blocks: list[EarningsBlock | PeopleBlock] = []
        sets: dict[tuple[int, ...], FactSet | CrossCovariances] = {}
        for positions, facts in by_variables(self.facts, self.variables).items():
            if len(positions) == 2:
                weight = None if self.weight is None else self.weight[0]
                blocks.append(PeopleBlock.of(PeopleBlock(y, None, None, None, weight), 0.0, jnp))
                sets[positions] = CrossCovariances.of(facts, self.variables, np.array(self.waves))
                continue
            block = SimulatedBlock(self, by_column[positions[0] :: len(self.variables)])
            changes = {lag: block.changes(lag) for lag in quantile_lags(facts)}
            blocks.append(block)
            sets[positions] = FactSet(families_of(facts, block.waves, changes))
        statistic = NamedFacts(self.facts, self.variables, sets)
        return statistic.finish(statistic.sums(blocks))


class SimulatedBlock(EarningsBlock):
    """One variable of everyone in a simulated panel. It finds its own ranks and quantiles."""

    def __init__(self, layout: FactLayout, y: Float[Array, "waves people"]) -> None:
        self.xp = jnp
        self.waves = np.array(layout.waves)
        self.y = y
        self.mean = 0.0
        self.weight = layout.weight
        self.experience = layout.experience
        self.unit = None

    @cached_property
    def ranks(self) -> Float[Array, "waves people"]:
        def in_wave(y: Array, weight: Array | None) -> Array:
            edges, shares = _distribution(y, weight)
            return jnp.nan_to_num(jnp.interp(y, edges, shares))

        return jax.vmap(in_wave)(self.y, self.weight)

    def changes(self, lag: int) -> Changes:
        """Return the family of changes, with this panel's quantiles. They need no sparsity."""
        earlier, later = self.pairs(lag)
        edges, shares = _distribution(self.y[later] - self.y[earlier], self.weight_at(later))
        quantiles = jnp.interp(SHARES, shares, edges)
        return Changes(lag, quantiles[:, None], sparsity=np.zeros((1, 1)))

    def add_over_dates(self, terms: Terms) -> Float[Array, "1 terms 1"]:
        """Add over people too, since nobody's influence is wanted.

        One reduction of all the tables takes under half the time of a sum for each.
        """
        weight = 1.0 if terms.weight is None else terms.weight
        tables = [jnp.asarray(table * weight, float) for table in terms.tables]
        zeros = [np.zeros((), table.dtype) for table in tables]
        totals = jax.lax.reduce(tables, zeros, _add_each, (0, 1))
        return jnp.stack(totals)[None, :, None]


def _add_each(some: list[Array], others: list[Array]) -> list[Array]:
    return [one + other for one, other in zip(some, others, strict=True)]


def _distribution(
    values: Float[Array, "*shape"], weight: Float[Array, "*shape"] | None
) -> tuple[Float[Array, " bins+1"], Float[Array, " bins+1"]]:
    """Return the edges of bins, and the share of the values below each.

    The bins are even in `d / (unit + |d|)`, where `d` is the deviation from the mean and `unit` its
    mean size. So they are finest in the middle, and reach any value.
    """
    centre = jnp.nanmean(values)
    deviation = values - centre
    unit = jnp.nanmean(jnp.abs(deviation))
    squeezed = jnp.nan_to_num(deviation / (unit + jnp.abs(deviation)))
    place = jnp.clip(((squeezed + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
    mass = ~jnp.isnan(values) * (1.0 if weight is None else weight)
    counts = jnp.zeros(_BINS).at[place.ravel()].add(mass.ravel())
    ends = np.linspace(-1, 1, _BINS + 1) * (1 - 1e-9)  # so that the outer edges are finite
    edges = centre + unit * ends / (1 - np.abs(ends))
    return edges, jnp.append(0, counts.cumsum()) / counts.sum()
