"""A panel's facts as tables, with their standard errors, their bootstrap and their suppression."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice, require_count
from jaxcov.facts import disclosure
from jaxcov.facts.attrition import EarningsGaps, Leavers, Retention
from jaxcov.facts.distributions import BINS, Distribution
from jaxcov.facts.fact_set import FactEstimates, FactSet, estimate_facts
from jaxcov.facts.families import Changes, Family, GottschalkMoffitt, LevelVariance
from jaxcov.facts.intervals import TAIL_SHARES, tail_index
from jaxcov.facts.mobility import RankCorrelation, Transitions
from jaxcov.facts.names import possible_lags
from jaxcov.facts.persistence import FEWEST, SHARES, estimate_persistence
from jaxcov.facts.redrawing import redrawn_values
from jaxcov.facts.summarising import change_distributions, summarise
from jaxcov.facts.summary import GROUPINGS, QUINTILES, RECENT_YEARS, VariableSummary
from jaxcov.facts.tables import density_rows, fact_rows, persistence_rows
from jaxcov.inference.findings import HypothesisTest
from jaxcov.inference.hypotheses import wald
from jaxcov.moments.protection import notices_for_release, protect
from jaxcov.people.histories import People
from jaxcov.runtime.batch import Execution

_MOST_LAGS = 12
_FEW_CLUSTERS = 30  # with fewer, a sandwich understates standard errors noticeably
_FEWEST_PEOPLE = 2  # behind any row, even with no suppression

Withholding = Callable[[People, FactSet, FactEstimates, int], FactEstimates]


@dataclass(frozen=True, eq=False)
class VariableFacts:
    """The main facts of one variable, and what was found on the way to them."""

    summary: VariableSummary
    changes: list[list[Distribution]]  # by lag and group
    estimates: FactEstimates


@dataclass(frozen=True, eq=False)
class Description:
    """The facts of a panel. Each table is worked out when it is first wanted."""

    people: People
    lags: tuple[int, ...]
    by: str | None
    window: int | None
    least: int  # people behind any row
    with_errors: bool = True
    draws: Float[np.ndarray, "replicates values"] | None = None
    untrimmed: Description | None = None  # if these are for release: the same of everyone

    @cached_property
    def variables(self) -> list[VariableFacts]:
        return [self._variable(number) for number in range(len(self.people.outline.variables))]

    def _variable(self, number: int) -> VariableFacts:
        summary = summarise(self.people, number, self.by)
        changes = change_distributions(self.people, summary, self.lags)
        families: list[Family] = [LevelVariance()]
        for lag, by_group in zip(self.lags, changes, strict=True):
            families.append(Changes.of(lag, by_group, summary))
            families.append(RankCorrelation(lag, own_ranks=self.by in (None, "time")))
        families += [GottschalkMoffitt(summary.waves, self.window), Retention(), Leavers()]
        if self.by != "rank":  # someone with no earnings has no rank
            families += [EarningsGaps(again=False), EarningsGaps(again=True)]
        return VariableFacts(summary, changes, self._estimate(FactSet(families, summary)))

    def _estimate(
        self, facts: FactSet, withhold: Withholding = disclosure.withhold
    ) -> FactEstimates:
        found = estimate_facts(self.people, facts, with_errors=self.with_errors)
        if self.untrimmed is None:
            return found
        return withhold(self.people, facts, found, self.least)

    @property
    def notices(self) -> tuple[Notice, ...]:
        outline = self.people.outline
        notices = list(outline.notices)
        if self.untrimmed is not None:
            notices = notices_for_release(self.untrimmed.people.outline, outline, self.least)
            notices += self._withheld()
        if not self.variables[0].summary.is_exact:
            message = f"In a panel this large, quantiles and ranks come from {BINS:,} fine bins."
            notices.append(Notice("binned", message, warning=False))
        if outline.n_units < _FEW_CLUSTERS:
            message = f"With {outline.n_units} people or clusters, standard errors are too small."
            notices.append(Notice("few_groups", message))
        n = np.concatenate([each.estimates.n.ravel() for each in self.variables])
        few = np.count_nonzero((n > 0) & (n < self.least))
        if few and self.untrimmed is None:
            message = f"Left out {few:,} facts that rest on fewer than {self.least} people."
            notices.append(Notice("dropped", message, warning=False))
        return tuple(notices)

    def _withheld(self) -> Iterator[Notice]:
        assert self.untrimmed is not None
        every = self._facts()
        too_few = every[every["value"].isna() & (every["n"] > 0)]
        enough = self._with_enough_people(every)
        distorted = enough[disclosure.distorted(enough, self.untrimmed._facts())]
        reasons = {
            f"a count behind them, or behind the rest, is below {self.least}": too_few,
            "leaving people out moved them by over a standard error": distorted,
        }
        where = " in some groups" if self.by else ""
        for reason, rows in reasons.items():
            if len(rows):
                names = listing(dict.fromkeys(rows["fact"]), 20)
                message = f"Withheld{where}, since {reason}: {names}."
                yield Notice("withheld", message, warning=False)

    @property
    def values(self) -> Float[np.ndarray, " values"]:
        """The main facts, by variable, then group, then fact."""
        return np.concatenate([each.estimates.values.ravel() for each in self.variables])

    def table(self) -> pd.DataFrame:
        """Return the main facts that may be shown, indexed by their position in `values`."""
        table = self._released(Description._facts)
        if self.draws is not None:
            table = table.assign(std_error=pd.DataFrame(self.draws).std())
        return table

    def _facts(self) -> pd.DataFrame:
        def rows(each: VariableFacts) -> pd.DataFrame:
            tail_indices = {}
            for lag, groups in zip(self.lags, each.changes, strict=True):
                quantiles = np.array([group.quantiles(TAIL_SHARES) for group in groups])
                tail_indices[f"kurt_change[{lag}]"] = tail_index(quantiles)
            return fact_rows(each.summary, each.estimates, tail_indices)

        return self._over_variables(rows)

    def retention(self) -> pd.DataFrame:
        table = self._released(Description._retention)
        return table.drop(columns="fact").reset_index(drop=True)

    def _retention(self) -> pd.DataFrame:
        def rows(each: VariableFacts) -> pd.DataFrame:
            by_wave = replace(each.summary, by="time")
            return fact_rows(by_wave, self._estimate(FactSet([Retention()], by_wave)), {})

        return self._over_variables(rows)

    def transitions(self, lag: int) -> pd.DataFrame:
        _require_lag(self.people, lag)
        table = self._released(partial(Description._transitions, lag=lag)).reset_index(drop=True)
        position = list(table.columns).index("fact")
        quintiles = np.array([name.split(",") for name in table.pop("fact")], int).reshape(-1, 2)
        table.insert(position, "origin", quintiles[:, 0])
        table.insert(position + 1, "destination", quintiles[:, 1])
        return table

    def _transitions(self, lag: int) -> pd.DataFrame:
        origins = [Transitions(lag, origin) for origin in range(QUINTILES)]

        def rows(each: VariableFacts) -> pd.DataFrame:
            found = self._estimate(FactSet(origins, each.summary), disclosure.withhold_matrices)
            return fact_rows(each.summary, found, {})

        return self._over_variables(rows)

    def persistence(self) -> pd.DataFrame:
        need = f"{FEWEST} pairs of consecutive waves in a group"
        if self.untrimmed is None:
            table = self._persistence()
        else:
            table = self._released(Description._persistence)
            # Each regression has a twelfth of its people on one side of it.
            table = table[table["n"] * SHARES[0] >= self.least]
            need += f", and {len(SHARES) + 1} times the threshold in people"
        if table["value"].isna().all():
            raise JaxcovError(f"Persistence needs {need}.")
        return table[table["n"] >= self.least].reset_index(drop=True)

    def _persistence(self) -> pd.DataFrame:
        def rows(each: VariableFacts) -> pd.DataFrame:
            return persistence_rows(each.summary, estimate_persistence(self.people, each.summary))

        return self._over_variables(rows)

    def densities(self, lag: int) -> pd.DataFrame:
        """Return the density of changes over `lag` periods, in each group."""
        require_choice("lag", lag, self.lags)
        least = None if self.untrimmed is None else self.least

        def rows(each: VariableFacts) -> pd.DataFrame:
            column = each.estimates.names.index(f"var_change[{lag}]")
            variance = each.estimates.values[:, column]
            n = each.estimates.n[:, column]
            return pd.concat(
                density_rows(each.summary, group, changes, variance[group], n[group], least)
                for group, changes in enumerate(each.changes[self.lags.index(lag)])
            )

        with np.errstate(all="ignore"):
            table = self._over_variables(rows)
        return table[(table["n"] >= self.least) & table["normal"].notna()]

    def attrition_test(self) -> HypothesisTest:
        """Test that both facts of `Leavers` are 0, in the first variable and over all groups."""
        name = "Leavers against stayers"
        first = self.variables[0]
        found = first.estimates
        if self.by is not None:
            found = self._estimate(FactSet([Leavers()], replace(first.summary, by=None)))
        both = [found.names.index("leaver_rank"), found.names.index("leaver_spread")]
        if found.cov is None or found.n[0, both[0]] < max(self.least, _FEW_CLUSTERS):
            return HypothesisTest(name, note="Too few people leave before the last wave.")
        if self._is_trimmed or np.isnan(found.values[0, both]).any():
            return HypothesisTest(name, note="Suppression changes who leaves, or hides them.")
        note = "It compares their mean ranks, and their distances from the middle rank."
        return wald(name, found.values[0, both], found.cov[0][np.ix_(both, both)], note)

    def bootstrap(self, replicates: int, seed: int, how: Execution) -> Description:
        values_of = partial(_values_in, self.lags, self.by, self.window)
        draws = redrawn_values(self.people, values_of, len(self.values), replicates, seed, how)
        with_draws = replace(self, draws=draws)
        vars(with_draws)["variables"] = self.variables  # so that they are not worked out again
        return with_draws

    @property
    def _is_trimmed(self) -> bool:
        """Whether suppression left anything out of the panel."""
        return self.untrimmed is not None and self.untrimmed.people is not self.people

    def _over_variables(self, rows: Callable[[VariableFacts], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(map(rows, self.variables), ignore_index=True)

    def _released(self, rows: Callable[[Description], pd.DataFrame]) -> pd.DataFrame:
        """Return the rows that have enough people, and that no trim has distorted."""
        table = self._with_enough_people(rows(self))
        if self.untrimmed is None or not self._is_trimmed:
            return table
        return table[~disclosure.distorted(table, rows(self.untrimmed))]

    def _with_enough_people(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["value"].notna() & (table["n"] >= self.least)]


def _values_in(
    lags: tuple[int, ...], by: str | None, window: int | None, people: People
) -> Float[np.ndarray, " values"]:
    return Description(people, lags, by, window, _FEWEST_PEOPLE, with_errors=False).values


def describe_people(
    people: People,
    lags: int | Iterable[int] | None,
    by: str | None,
    window: int | None,
    suppress_below: int | None,
) -> Description:
    """Check the options of `Panel.describe`, and fill in their defaults."""
    people.outline.require_exact("Facts such as those of describe")
    if by is not None:
        require_choice("grouping", by, GROUPINGS)
    if people.outline.variables.level_waves is not None:
        raise JaxcovError(
            f"Facts are taken from levels, not {option('already_differenced', True)}."
        )
    shown = people if suppress_below is None else protect(people, suppress_below)
    if not possible_lags(shown.outline):
        raise JaxcovError("Facts about changes need two waves, but the panel has one.")
    chosen_lags = _chosen_lags(shown, lags)
    whole = Description(people, chosen_lags, by, _chosen_window(shown, by, window), _FEWEST_PEOPLE)
    if suppress_below is None:
        return whole
    return replace(whole, people=shown, least=max(suppress_below, _FEWEST_PEOPLE), untrimmed=whole)


def _chosen_lags(people: People, lags: int | Iterable[int] | None) -> tuple[int, ...]:
    """The default is the shortest lag, and five years if the panel has waves that far apart."""
    chosen: Sequence[int]
    if lags is None:
        possible = possible_lags(people.outline)
        five_years = RECENT_YEARS * people.outline.calendar.per_year
        chosen = [possible[0], five_years] if five_years in possible else [possible[0]]
    elif isinstance(lags, Iterable):
        chosen = list(lags)
    else:
        chosen = [lags]
    if not 0 < len(chosen) <= _MOST_LAGS:
        raise JaxcovError(f"Give between 1 and {_MOST_LAGS} lags.")
    for lag in chosen:
        _require_lag(people, lag)
    return tuple(dict.fromkeys(map(int, chosen)))


def _chosen_window(people: People, by: str | None, window: int | None) -> int | None:
    """The default is whole histories, or five years where a person moves between groups."""
    possible = possible_lags(people.outline)
    shortest = possible[0] + 1
    longest = possible[-1] + 1
    if window is not None:
        require_count("window", window, shortest)
        if window > longest:
            raise JaxcovError(f"The panel spans {longest} periods. Use a window within that.")
        return window
    if by in ("time", "experience", "rank"):
        five_years = RECENT_YEARS * people.outline.calendar.per_year
        return min(max(five_years, shortest), longest)
    return None


def _require_lag(people: People, lag: int) -> None:
    require_count("A lag", lag, 1)
    possible = possible_lags(people.outline)
    if lag not in possible:
        raise JaxcovError(f"No two waves are {lag} periods apart. Choose from {listing(possible)}.")
