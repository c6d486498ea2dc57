"""Who is simulated and when they are seen, and how their moments are taken inside a kernel."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.facts.simulated import TargetLayout
from jaxcov.facts.target_groups import Columns, Who
from jaxcov.facts.targets import FactMoments
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.simulated import CovarianceLayout
from jaxcov.runtime.arrays import AnyArray
from jaxcov.simulation.design import Design
from jaxcov.simulation.panels import make_panels


class Pattern(eqx.Module):
    """People come in blocks of one stratum. The padding of a block is never seen."""

    people: Int[AnyArray, "blocks size"]
    strata: Int[AnyArray, " blocks"]
    wide: bool = eqx.field(static=True)  # all blocks at once, where a CPU takes one at a time
    seen: Bool[AnyArray, "columns people"]
    statistic: TargetLayout | CovarianceLayout
    # To take means off y, as a first stage would: the number of each value's own mean.
    mean_number: Int[AnyArray, "columns people"] | None
    n_means: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, design: Design, moments: FactMoments | CovarianceSet, net_of_means: bool
    ) -> Pattern:
        """`net_of_means` takes off each variable's mean at each level of experience."""
        panels, places = make_panels([], design)
        pattern = design.pattern[panels.people.ravel()]
        is_person = np.zeros(len(pattern), bool)
        is_person[places] = True
        waves, seen, _ = design.observed
        entry = design.entry // design.span
        # Tables are worked out for the few patterns, and only then copied for each person.
        experience = (waves[:, None] - entry).astype(np.int32)
        delays = None if design.delays is None else design.delays // design.span
        if delays is not None:
            experience -= np.tile(delays.T, (len(waves) // len(design.variables), 1))
        weight = None if design.weight is None else design.weight[pattern]
        n_variables = len(design.variables)

        statistic: TargetLayout | CovarianceLayout
        if isinstance(moments, CovarianceSet):
            outline = moments.influence.sample.outline
            stratum = outline.strata_of(design.cohort, entry, delays)[pattern]
            statistic = CovarianceLayout.of(
                moments, waves, np.where(is_person, stratum, -1), weight
            )
        else:
            columns = Columns(
                calendar=moments.dates.scheme.calendar,
                waves=tuple(waves[::n_variables].tolist()),
                variables=design.variables.names,
                cohort_labels=design.cohort_labels,
            )
            who = Who(entry.astype(np.int32)[pattern], design.cohort.astype(np.int32)[pattern])
            statistic = TargetLayout(moments.facts, columns, who, weight)

        variable = design.variables.of_columns(np.arange(len(waves), dtype=np.int32))
        mean_number = np.maximum(experience, 0) * n_variables + variable[:, None]
        return cls(
            people=panels.people,
            strata=panels.strata,
            wide=panels.wide,
            seen=seen.T.take(pattern, axis=1) & is_person,
            statistic=statistic,
            mean_number=mean_number.take(pattern, axis=1) if net_of_means else None,
            n_means=int(mean_number.max()) + 1,
        )

    def moments(self, drawn: Float[Array, "columns people"]) -> Float[Array, " moments"]:
        """Take the moments of one panel, which has a value in every place, seen or not."""
        y = jnp.where(self.seen, drawn, jnp.nan)
        if self.mean_number is not None:
            totals = jnp.zeros(self.n_means).at[self.mean_number].add(jnp.nan_to_num(y))
            counts = jnp.zeros(self.n_means).at[self.mean_number].add(1.0 * ~jnp.isnan(y))
            y = y - (totals / counts)[self.mean_number]
        return self.statistic.values(y.T)
