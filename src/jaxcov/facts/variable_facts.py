"""The facts of one variable, and the passes over a panel that lead to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcov.errors import JaxcovError, Notice
from jaxcov.facts import disclosure
from jaxcov.facts.catalogue import Distributions, Wanted, families_for, shares_of
from jaxcov.facts.classes import classes_behind
from jaxcov.facts.distributions import BandedDistribution, BinnedDistribution, SharpenedDistribution
from jaxcov.facts.estimating import FactEstimates, estimate_facts
from jaxcov.facts.fact_set import FactSet
from jaxcov.facts.families import Autocovariance, Family
from jaxcov.facts.grouped import MOST_GROUPS
from jaxcov.facts.intervals import TAIL_SHARES, tail_index
from jaxcov.facts.request import Request
from jaxcov.facts.series import Series
from jaxcov.facts.summarising import (
    find_distributions,
    in_groups,
    sharpened,
    with_ranks,
    with_scale,
)
from jaxcov.facts.summary import VariableSummary
from jaxcov.facts.tables import fact_rows
from jaxcov.moments.release_rules import ReleaseRules
from jaxcov.people.histories import People

_FEWEST_IN_A_TAIL = 5  # people, for a standard error of a percentile, a top share or a tail's index
# A band has this many times the threshold in observations, where each need not be another person.
_WIDER_BANDS = 3


@dataclass(frozen=True, eq=False)
class VariableFacts:
    """Each part is worked out when it is first wanted."""

    people: People
    number: int  # of the variable
    request: Request
    rules: ReleaseRules | None
    with_errors: bool

    @cached_property
    def summary(self) -> VariableSummary:
        request = self.request
        summary = VariableSummary(self.people.outline, self.number, request.by, zeros=request.zeros)
        if summary.n_groups > MOST_GROUPS:
            raise JaxcovError(
                f"The groupings cross in {summary.n_groups:,} groups, and the limit is "
                f"{MOST_GROUPS:,}. Use fewer, or coarser ones."
            )
        summary = with_scale(self.people, summary)
        for fact in request.facts:
            if fact.undoes_logs:
                summary.require_logs(fact.name)
        if request.by is not None and "permanent_rank" in request.by.kinds:
            summary.require_logs("permanent_rank")
        return with_ranks(self.people, summary, request.ranks)

    @cached_property
    def with_levels(self) -> VariableSummary:
        """The summary, with the ranks of y even if the main facts need none."""
        return with_ranks(self.people, self.summary, ["current_rank"])

    def centre_of(self, series: Series) -> float:
        return self.summary.mean if series.is_centred else 0.0

    @cached_property
    def _distributions(self) -> Distributions:
        facts = self.request.facts
        needed = list(dict.fromkeys(f.series for f in facts if f.series and f.needs_distribution))
        quantities = [in_groups(series, self.summary) for series in needed]
        found = find_distributions(self.people, self.summary, quantities)
        if self.rules is not None or not self.request.named:
            return dict(zip(needed, found, strict=True))
        return {
            series: sharpened(self.people, self.summary, quantity, cells, shares_of(facts, series))
            for series, quantity, cells in zip(needed, quantities, found, strict=True)
        }

    @cached_property
    def _shown_distributions(self) -> Distributions:
        """For release, no quantile may be one person's own value."""
        if self.rules is None:
            return self._distributions
        outline = self.people.outline
        by_time = self.request.by is not None and "time" in self.request.by.kinds
        one_each = by_time and self.summary.is_exact and not (outline.weighted or outline.clustered)
        size = self.rules.least * (1 if one_each else _WIDER_BANDS)
        return {
            series: [BandedDistribution(group, size) for group in groups]
            for series, groups in self._distributions.items()
        }

    @cached_property
    def estimates(self) -> FactEstimates:
        facts = self.request.facts
        families = families_for(facts, self.summary, self._shown_distributions, self.request.window)
        return self.estimate(families, wanted=facts)

    def estimate(
        self,
        families: Sequence[Family],
        summary: VariableSummary | None = None,
        wanted: Sequence[Wanted] = (),
    ) -> FactEstimates:
        """Take these families' facts, or only those `wanted`, with NaN for any withheld."""
        facts = FactSet(families, summary or self.summary)
        found = estimate_facts(self.people, facts, with_errors=self.with_errors)
        if wanted:
            found = found.only([fact.name for fact in wanted])
        if self.rules is None:
            return found
        behind = classes_behind(facts, wanted, self._shown_distributions)
        return disclosure.withhold(self.people, facts.known_summary, found, behind, self.rules)

    @cached_property
    def rows(self) -> pd.DataFrame:
        found = self.estimates
        assert found.std_errors is not None
        std_errors = found.std_errors.copy()
        tail_indices = {}
        for column, fact in enumerate(self.request.facts):
            if fact.stem == "kurt" and fact.series is not None and fact.series.kind != "arc":
                groups = self._distributions[fact.series]
                quantiles = np.array([group.quantiles(TAIL_SHARES) for group in groups])
                tail_indices[fact.name] = tail_index(quantiles)
            if fact.shares and fact.stem not in ("kelley", "crow"):
                tail = min(*fact.shares, 1 - max(fact.shares))
                in_tail = (tail * found.n[:, column]).round(9)
                std_errors[in_tail < _FEWEST_IN_A_TAIL, column] = np.nan
            if self.request.moves_with_limits(fact):
                std_errors[:, column] = np.nan
        return fact_rows(self.summary, found._replace(std_errors=std_errors), tail_indices)

    @cached_property
    def may_count_changes(self) -> Bool[np.ndarray, " groups"]:
        """Mark the groups whose number of changes between waves may be released."""
        shortest = int(np.diff(self.summary.waves).min())
        return ~np.isnan(self.estimate([Autocovariance(shortest)]).values[:, 0])

    @property
    def notices(self) -> list[Notice]:
        if self.summary.is_exact:
            return []
        groups = [group for own in self._distributions.values() for group in own if group.n]
        groups += [wave for own in self.summary.ranked.values() for wave in own]
        n_bins = [len(group.weights) for group in groups if isinstance(group, BinnedDistribution)]
        if not n_bins:
            return []
        are_exact = all(
            isinstance(group, SharpenedDistribution) or not group.n
            for series, own in self._distributions.items()
            if len(shares_of(self.request.facts, series))
            for group in own
        )
        binned = "ranks" if are_exact else "quantiles and ranks"
        message = f"In a panel this large, {binned} come from {min(n_bins):,} fine bins."
        return [Notice("binned", message, warning=False)]
