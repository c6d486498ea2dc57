"""A panel's facts as tables, with their standard errors, their bootstrap and their suppression."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice
from jaxcov.facts import disclosure
from jaxcov.facts.attrition import Leavers, Retention
from jaxcov.facts.densities import density_series, grid_for
from jaxcov.facts.estimating import FactEstimates
from jaxcov.facts.grouping import BY_WAVE, GROUPINGS, Axis, Grouping
from jaxcov.facts.inequality import CentralMoments, Density
from jaxcov.facts.mobility import Transitions
from jaxcov.facts.persistence import FEWEST, SHARES, estimate_persistence
from jaxcov.facts.redrawing import redrawn_values
from jaxcov.facts.request import Columns, Question, Request, grouping_of, request_of, require_lag
from jaxcov.facts.summary import QUINTILES
from jaxcov.facts.tables import density_rows, fact_rows, persistence_rows
from jaxcov.facts.variable_facts import VariableFacts
from jaxcov.inference.findings import HypothesisTest
from jaxcov.inference.hypotheses import wald
from jaxcov.moments.protection import notices_for_release, protect
from jaxcov.moments.release_rules import ReleaseRules
from jaxcov.people.histories import People
from jaxcov.runtime.batch import Execution

_FEW_CLUSTERS = 30  # with fewer, a sandwich understates standard errors noticeably
_FEWEST_PEOPLE = 2  # behind any row, even with no suppression


@dataclass(frozen=True, eq=False)
class Description:
    """The facts of a panel. Each table is worked out when it is first wanted."""

    people: People
    request: Request
    rules: ReleaseRules | None = None  # if these are for release
    untrimmed: Description | None = None  # then, the same of everyone
    with_errors: bool = True
    draws: Float[np.ndarray, "replicates values"] | None = None

    @property
    def lags(self) -> tuple[int, ...]:
        return self.request.lags

    @property
    def by(self) -> Grouping | None:
        return self.request.by

    @property
    def least(self) -> int:
        """The fewest people behind any row."""
        return max(self.rules.least if self.rules else 0, _FEWEST_PEOPLE)

    @cached_property
    def variables(self) -> list[VariableFacts]:
        return [
            VariableFacts(self.people, number, self.request, self.rules, self.with_errors)
            for number in range(len(self.people.outline.variables))
        ]

    @cached_property
    def notices(self) -> tuple[Notice, ...]:
        outline = self.people.outline
        notices = [*outline.notices, *self.request.notices]
        if self.untrimmed is not None:
            whole = self.untrimmed.people.outline
            whole = replace(whole, notices=(*whole.notices, *self.request.notices))
            notices = [*notices_for_release(whole, outline, self.least), *self._withheld()]
        notices += self.variables[0].notices
        if outline.n_units < _FEW_CLUSTERS:
            message = f"With {outline.n_units} people or clusters, standard errors are too small."
            notices.append(Notice("few_groups", message))
        if self.untrimmed is None:
            notices += self._left_out()
        return tuple(notices)

    def _left_out(self) -> Iterator[Notice]:
        every = self._facts()
        if few := every["n"].between(1, self.least - 1).sum():
            message = f"Left out {few:,} facts that rest on fewer than {self.least} people."
            yield Notice("dropped", message, warning=False)
        shown = self._with_enough_people(every)
        if names := dict.fromkeys(shown["fact"][shown["std_error"].isna()]):
            message = (
                f"No standard error{self._where}, for a tail of under five people, or for earnings "
                f"within their own ranks, where only the bootstrap gives one: {listing(names, 20)}."
            )
            yield Notice("no_std_error", message, warning=False)
        if not self.request.named:
            return
        undefined = every["value"].isna() & (every["n"] >= self.least)
        of_nobody = every.groupby("fact")["n"].transform("max") < self.least
        if names := dict.fromkeys(every["fact"][undefined | of_nobody]):
            message = f"No value{self._where}, for ties or too few people: {listing(names, 20)}."
            yield Notice("dropped", message, warning=False)

    def _withheld(self) -> Iterator[Notice]:
        assert self.rules is not None
        every = self._facts()
        failing = every[every["value"].isna() & (every["n"] > 0)]
        distorted = self._with_enough_people(every).drop(self._released(Description._facts).index)
        reason = f"a count behind them, or behind the rest, is below {self.least}"
        if self.rules.weighs_contributions:
            reason += ", or they fail a rule on employers or dominance"
        reasons = {
            reason: failing,
            "leaving people out moved them by over a standard error": distorted,
        }
        for reason, rows in reasons.items():
            if len(rows):
                names = listing(dict.fromkeys(rows["fact"]), 20)
                message = f"Withheld{self._where}, since {reason}: {names}."
                yield Notice("withheld", message, warning=False)

    @property
    def _where(self) -> str:
        return " in some groups" if self.by else ""

    @property
    def values(self) -> Float[np.ndarray, " values"]:
        """The main facts, by variable, then group, then fact."""
        return np.concatenate([each.estimates.values.ravel() for each in self.variables])

    def table(self, with_checks: bool = False) -> pd.DataFrame:
        """Return the main facts that may be shown, indexed by their position in `values`."""
        table = self._released(Description._facts, with_checks)
        if self.draws is not None:
            table = table.assign(std_error=pd.DataFrame(self.draws).std())
        return table

    def _facts(self) -> pd.DataFrame:
        return self._over_variables(lambda each: each.rows)

    def retention(self) -> pd.DataFrame:
        table = self._released(Description._retention)
        return table.drop(columns="fact").reset_index(drop=True)

    def _retention(self) -> pd.DataFrame:
        def rows(each: VariableFacts) -> pd.DataFrame:
            by_wave = replace(each.summary, by=BY_WAVE)
            return fact_rows(by_wave, each.estimate([Retention()], by_wave), {})

        return self._over_variables(rows)

    def transitions(self, lag: int) -> pd.DataFrame:
        require_lag(self.people.outline, lag)
        table = self._released(partial(Description._transitions, lag=lag)).reset_index(drop=True)
        position = list(table.columns).index("fact")
        quintiles = np.array([name.split(",") for name in table.pop("fact")], int).reshape(-1, 2)
        table.insert(position, "origin", quintiles[:, 0])
        table.insert(position + 1, "destination", quintiles[:, 1])
        return table

    def _transitions(self, lag: int) -> pd.DataFrame:
        origins = [Transitions(lag, origin) for origin in range(QUINTILES)]

        def rows(each: VariableFacts) -> pd.DataFrame:
            found = each.estimate(origins, each.with_levels)
            if self.rules is not None:
                found = disclosure.whole_matrices(found)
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
            found = estimate_persistence(self.people, each.summary)
            if self.rules is not None:  # its counts are those of the changes between waves
                found = found._replace(n=found.n * each.may_count_changes)
            return persistence_rows(each.summary, found)

        return self._over_variables(rows)

    def densities(self, of: str, lag: int | None, with_checks: bool = False) -> pd.DataFrame:
        """Return the density of a series in each group, on one grid for each variable."""
        series = density_series(of, lag, self.request, self.people.outline)
        grids = [grid_for(each, series) for each in self.variables]
        rows = partial(Description._densities, grids=grids)
        return self._released(rows, with_checks).reset_index(drop=True)

    def _densities(self, grids: Sequence[Density]) -> pd.DataFrame:
        def rows(each: VariableFacts) -> pd.DataFrame:
            centre = each.centre_of(grids[each.number].series)
            density = replace(grids[each.number], centre=centre)
            moments = CentralMoments(density.series, ("mean", "var"), centre)
            return density_rows(each.summary, density, each.estimate([density, moments]))

        return self._over_variables(rows)

    def attrition_test(self) -> HypothesisTest:
        """Test that both facts of `Leavers` are 0, in the first variable and over all groups."""
        name = "Leavers against stayers"
        names = ["leaver_rank", "leaver_spread"]
        first = self.variables[0]
        found: FactEstimates = first.estimates
        if self.by is not None or not set(names) <= set(found.names):
            found = first.estimate([Leavers()], replace(first.with_levels, by=None))
        found = found.only(names)
        if found.cov is None or found.n[0, 0] < max(self.least, _FEW_CLUSTERS):
            return HypothesisTest(name, note="Too few people leave before the last wave.")
        if self._is_trimmed or np.isnan(found.values).any():
            return HypothesisTest(name, note="Suppression changes who leaves, or hides them.")
        note = "It compares their mean ranks, and their distances from the middle rank."
        return wald(name, found.values[0], found.cov, note)

    def bootstrap(self, replicates: int, seed: int, how: Execution) -> Description:
        values_of = partial(_values_in, self.request)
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

    def _released(
        self, rows: Callable[[Description], pd.DataFrame], with_checks: bool = False
    ) -> pd.DataFrame:
        """Return the rows that have enough people, and that no trim has distorted."""
        table = self._with_enough_people(rows(self))
        if self.untrimmed is not None and self._is_trimmed:
            whole = self.untrimmed._with_enough_people(rows(self.untrimmed))
            table = table[~disclosure.distorted(table, whole)]
        return table if with_checks else table.drop(columns=disclosure.CHECKS, errors="ignore")

    def _with_enough_people(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["value"].notna() & (table["n"] >= self.least)]


def _values_in(request: Request, people: People) -> Float[np.ndarray, " values"]:
    return Description(people, request, with_errors=False).values


def description_of(question: Question, columns: Columns, rules: ReleaseRules | None) -> Description:
    """Answer a question about people who have the `columns` that it needs."""
    people = columns.people
    people.outline.require_exact("Facts such as those of describe")
    if people.outline.variables.level_waves is not None:
        raise JaxcovError(
            f"Facts are taken from levels, not {option('already_differenced', True)}."
        )
    if rules is None:
        return Description(people, request_of(question, columns, people.outline, False))
    shown = protect(people, rules.least)
    request = request_of(question, columns, shown.outline, True)
    return Description(shown, request, rules, untrimmed=Description(people, request))


def describe_people(
    people: People, lags: int | Iterable[int] | None, by: str | None
) -> Description:
    """The usual facts of people who have no table, by one of the groupings that need none."""
    axes = []
    if by is not None:
        require_choice("grouping", by, GROUPINGS)
        axes.append(Axis.named(by))
    return description_of(Question(lags, by), Columns(people, grouping_of(axes, None)), None)
