"""A set of facts' values, counts and standard errors, by group and fact."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.grouped import sums_by_group, variances_by_group
from jaxcov.moments.panel_variance import InfluencePowers, PanelVariance
from jaxcov.moments.statistic import total_sums
from jaxcov.people.histories import People


class FactEstimates(NamedTuple):
    names: list[str]
    values: Float[np.ndarray, "groups facts"]
    n: Int[np.ndarray, "groups facts"]  # people, or clusters of them
    std_errors: Float[np.ndarray, "groups facts"] | None = None
    powers: InfluencePowers | None = None  # for confidence intervals
    cov: Float[np.ndarray, "facts facts"] | None = None  # only of pooled facts
    checks: dict[str, Int[np.ndarray, "groups facts"]] | None = None  # counts, for release

    def only(self, names: list[str]) -> FactEstimates:
        """Return these facts, in this order."""
        own = [self.names.index(name) for name in names]
        chosen = FactEstimates(names, self.values[:, own], self.n[:, own])
        if self.checks is not None:
            chosen = chosen._replace(checks={key: n[:, own] for key, n in self.checks.items()})
        if self.std_errors is None or self.powers is None:
            return chosen
        return chosen._replace(
            std_errors=self.std_errors[:, own],
            powers=InfluencePowers(*(power[:, own] for power in self.powers)),
            cov=None if self.cov is None else self.cov[np.ix_(own, own)],
        )


def estimate_facts(people: People, facts: FactSet, *, with_errors: bool) -> FactEstimates:
    is_pooled = facts.known_summary.by is None
    sums = total_sums(people, facts) if is_pooled else sums_by_group(people, facts)
    found = FactEstimates(facts.names, facts.from_totals(sums.totals), facts.counts(sums))
    if not with_errors:
        return found
    if not is_pooled:
        variances, powers = variances_by_group(people, facts, sums)
        return found._replace(std_errors=np.sqrt(variances), powers=powers)
    variance = PanelVariance(people, facts, facts.linearise(sums), len(facts.names))
    cov, powers = variance.omega_and_powers()
    return found._replace(std_errors=np.sqrt(np.diag(cov))[None], powers=powers, cov=cov)
