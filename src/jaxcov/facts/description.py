"""A panel's facts as tables, with their errors, their bootstrap and their suppression."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.histories import People
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice, require_count
from jaxcov.facts import disclosure, families
from jaxcov.facts.intervals import TAIL_SHARES, interval_ends, tail_index
from jaxcov.facts.measuring import Measured, measure
from jaxcov.facts.persistence import FEWEST, SHARES, persistence
from jaxcov.facts.sheets import GROUPINGS, QUINTILES, RECENT_YEARS, Setting, settled, spreads
from jaxcov.facts.spreads import BINS, Spread
from jaxcov.inference.findings import HypothesisTest
from jaxcov.inference.hypotheses import wald
from jaxcov.inference.redrawing import draw_counts
from jaxcov.moments.protection import notices_for_release, protect
from jaxcov.moments.views import redrawn
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.runtime.memory import budget, require_memory

_MOST_LAGS, _DENSITY_BINS, _FEW_CLUSTERS = 12, 61, 30


@dataclass(frozen=True, eq=False)
class Variable:
    """The facts of one."""

    setting: Setting
    changes: list[list[Spread]]  # by lag and group
    measured: Measured


@dataclass(frozen=True, eq=False)
class Description:
    people: People
    lags: tuple[int, ...]
    by: str | None
    window: int | None
    least: int  # people behind any row
    with_errors: bool = True
    draws: np.ndarray | None = None  # replicates x rows of every variable, group and fact
    untrimmed: Description | None = None  # if these are for release: the same of everyone

    @cached_property
    def variables(self) -> list[Variable]:
        return [self._variable(v) for v in range(len(self.people.outline.variables))]

    def _variable(self, number: int) -> Variable:
        setting = settled(self.people, number, self.by)
        series = [(partial(families.change_values, lag), len(setting.labels)) for lag in self.lags]
        changes = spreads(self.people, setting, series)
        each: list[families.Family] = [families.Levels()]
        for lag, own in zip(self.lags, changes, strict=True):
            each += [families.Changes.of(lag, own, setting)]
            each += [families.RankCorrelation(lag, self.by in (None, "time"))]
        each += [families.Windows(setting.waves, self.window), families.Retention()]
        # Someone with no earnings has no rank.
        each += [families.Leavers(), *map(families.Gaps, [False, True] * (self.by != "rank"))]
        return Variable(setting, changes, self._measured(setting, each))

    def _measured(
        self, setting: Setting, each: Sequence[families.Family], hide: Any = disclosure.hidden
    ) -> Measured:
        found = measure(self.people, setting, each, self.with_errors, with_intervals=True)
        if self.untrimmed is None:
            return found
        return hide(self.people, setting, each, found, self.least)

    @property
    def notices(self) -> tuple[Notice, ...]:
        outline, notices = self.people.outline, list(self.people.outline.notices)
        if self.untrimmed is not None:
            notices = notices_for_release(self.untrimmed.people.outline, outline, self.least)
            notices += self._withheld()
        if not self.variables[0].setting.is_exact:
            message = f"In a panel this large, quantiles and ranks come from {BINS:,} fine bins."
            notices.append(Notice("binned", message, warning=False))
        if outline.n_units < _FEW_CLUSTERS:
            message = f"With {outline.n_units} people or clusters, standard errors are too small."
            notices.append(Notice("few_groups", message))
        few = sum(((v.measured.n > 0) & (v.measured.n < self.least)).sum() for v in self.variables)
        if few and self.untrimmed is None:
            message = f"Left out {few:,} facts that rest on fewer than {self.least} people."
            notices.append(Notice("dropped", message, warning=False))
        return tuple(notices)

    def _withheld(self) -> Iterator[Notice]:
        assert self.untrimmed is not None
        every, enough = self._facts(), self._trimmed(self._facts())
        reasons = {
            f"a count behind them, or behind the rest, is below {self.least}": every[
                every["value"].isna() & (every["n"] > 0)
            ],
            "leaving people out moved them by over a standard error": enough[
                disclosure.distorted(enough, self.untrimmed._facts())
            ],
        }
        for reason, rows in reasons.items():
            if len(rows):
                names = listing(dict.fromkeys(rows["fact"]), 20)
                where = " in some groups" if self.by else ""
                yield Notice("withheld", f"Withheld{where}, since {reason}: {names}.", False)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([each.measured.values.ravel() for each in self.variables])

    def table(self) -> pd.DataFrame:
        """Indexed by position in `values`."""
        table = self._released(Description._facts)
        if self.draws is not None:
            table = table.assign(std_error=pd.DataFrame(self.draws).std())
        return table

    def _facts(self) -> pd.DataFrame:
        def of(each: Variable) -> pd.DataFrame:
            indices = {}
            for lag, groups in zip(self.lags, each.changes, strict=True):
                quantiles = np.array([spread.quantiles(TAIL_SHARES) for spread in groups])
                indices[f"kurt_change[{lag}]"] = tail_index(quantiles)
            return _rows(each.setting, each.measured, indices)

        return self._stacked(of)

    def retention(self) -> pd.DataFrame:
        return self._released(Description._retention).drop(columns="fact").reset_index(drop=True)

    def _retention(self) -> pd.DataFrame:
        def by_wave(each: Variable) -> pd.DataFrame:
            setting = replace(each.setting, by="time")
            return _rows(setting, self._measured(setting, [families.Retention()]))

        return self._stacked(by_wave)

    def transitions(self, lag: int) -> pd.DataFrame:
        _require_lag(self.people, lag)
        table = self._released(partial(Description._transitions, lag=lag)).reset_index(drop=True)
        at = list(table.columns).index("fact")
        ends = np.array([name.split(",") for name in table.pop("fact")], int).reshape(-1, 2)
        table.insert(at, "origin", ends[:, 0])
        table.insert(at + 1, "destination", ends[:, 1])
        return table

    def _transitions(self, lag: int) -> pd.DataFrame:
        origins = [families.Transitions(lag, origin) for origin in range(QUINTILES)]

        def of(each: Variable) -> pd.DataFrame:
            found = self._measured(each.setting, origins, disclosure.hidden_transitions)
            return _rows(each.setting, found)

        return self._stacked(of)

    def persistence(self) -> pd.DataFrame:
        if self.untrimmed is None:
            table = self._persistence()
        else:
            table = self._released(Description._persistence)
            # Each regression has a twelfth of its people on one side of it.
            table = table[table["n"] * SHARES[0] >= self.least]
        if table["value"].isna().all():
            more = (
                f", and {len(SHARES) + 1} times the threshold in people" if self.untrimmed else ""
            )
            raise JaxcovError(
                f"Persistence needs {FEWEST} pairs of consecutive waves in a group{more}."
            )
        return table[table["n"] >= self.least].reset_index(drop=True)

    def _persistence(self) -> pd.DataFrame:
        def of(each: Variable) -> pd.DataFrame:
            found = persistence(self.people, each.setting)
            group, past, quantile = np.indices(found.values.shape).reshape(3, -1)
            numbers = {"value": found.values.ravel(), "std_error": found.errors.ravel()}
            shares = {"past_rank": SHARES[past], "quantile": SHARES[quantile]}
            return pd.DataFrame(
                _keys(each.setting, group) | shares | numbers | {"n": found.n[group]}
            )

        return self._stacked(of)

    def densities(self, lag: int) -> pd.DataFrame:
        """Of changes, in bins that span six standard deviations on each side of the median."""
        require_choice("lag", lag, self.lags)

        def of(each: Variable) -> pd.DataFrame:
            column, tables = each.measured.names.index(f"var_change[{lag}]"), []
            for group, spread in enumerate(each.changes[self.lags.index(lag)]):
                variance, n = each.measured.values[group, column], each.measured.n[group, column]
                edges = spread.quantiles(np.array(0.5)) + variance**0.5 * np.linspace(
                    -6, 6, _DENSITY_BINS + 1
                )
                share, middle = np.diff(spread.ranks(edges)), (edges[1:] + edges[:-1]) / 2
                mean = spread.quantiles(np.linspace(0.0005, 0.9995, 1000)).mean()
                normal = np.exp(-((middle - mean) ** 2) / 2 / variance) / np.sqrt(
                    2 * np.pi * variance
                )
                shown = share > 0
                if self.untrimmed is not None:
                    # A bin has at least its share of the people. The tails are never shown.
                    people = np.ceil(np.append(share, 1 - share.sum()) * n - 1e-6)[:, None]
                    people[-1] = np.minimum(people[-1], self.least - 1)
                    shown &= disclosure.releasable(people, self.least)[:-1]
                columns = {"change": middle, "normal": normal, "n": n}
                columns["value"] = np.where(shown, share / np.diff(edges), np.nan)
                tables.append(
                    pd.DataFrame(_keys(each.setting, np.full(len(share), group)) | columns)
                )
            return pd.concat(tables)

        with np.errstate(all="ignore"):
            table = self._stacked(of)
        return table[(table["n"] >= self.least) & table["normal"].notna()]

    def attrition_test(self) -> HypothesisTest:
        name, first = "Leavers against stayers", self.variables[0]
        found = first.measured
        if self.by is not None:
            found = self._measured(replace(first.setting, by=None), [families.Leavers()])
        own = [found.names.index(fact) for fact in ("leaver_rank", "leaver_spread")]
        if found.cov is None or found.n[0, own[0]] < max(self.least, _FEW_CLUSTERS):
            return HypothesisTest(name, note="Too few people leave before the last wave.")
        trimmed = self.untrimmed is not None and self.untrimmed.people is not self.people
        if trimmed or np.isnan(found.values[0, own]).any():
            return HypothesisTest(name, note="Suppression changes who leaves, or hides them.")
        note = "It compares their mean ranks, and their distances from the middle rank."
        return wald(name, found.values[0, own], found.cov[0][np.ix_(own, own)], note)

    def bootstrap(self, replicates: int, seed: int, how: Execution) -> Description:
        require_count("The number of bootstrap replicates", replicates, 2)
        require_count("The seed", seed, 0)
        require_memory(
            16.0 * replicates * len(self.values), f"Keeping {replicates:,} replicates", "Draw fewer"
        )
        each = min(100.0 * self.people.outline.n_observations, budget() / 2)
        data = _Redrawing(
            replace(self, with_errors=False, draws=None, untrimmed=None),
            seed % 2**63,
            len(self.values),
        )
        job = Job(
            title="Bootstrap",
            task=_replicates,
            data=data,
            chunk_size=1,
            shared_bytes=0,
            bytes_each=each,
            fingerprint=str,
            on_host=True,
        )
        found = replace(self, draws=run_batch(job, replicates, how)["values"])
        vars(found)["variables"] = self.variables
        return found

    def _stacked(self, of: Callable[[Variable], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(map(of, self.variables), ignore_index=True)

    def _released(self, rows: Callable[[Description], pd.DataFrame]) -> pd.DataFrame:
        table = self._trimmed(rows(self))
        if self.untrimmed is None or self.untrimmed.people is self.people:
            return table
        return table[~disclosure.distorted(table, rows(self.untrimmed))]

    def _trimmed(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["value"].notna() & (table["n"] >= self.least)]


@dataclass(frozen=True, eq=False)
class _Redrawing:
    description: Description
    seed: int
    size: int


def _replicates(job: _Redrawing, numbers: Any, count: Any) -> dict[str, Any]:
    people, values = job.description.people, np.empty((int(count), job.size))
    for row, number in zip(values, numbers, strict=False):
        counts = draw_counts(np.array(job.seed), np.array(number), people.outline.n_units)
        row[:] = replace(
            job.description, people=redrawn(people, np.asarray(counts, np.uint8))
        ).values
    return {"values": values}


def _keys(setting: Setting, group: np.ndarray) -> dict[str, Any]:
    names = setting.outline.variables.names
    keys: dict[str, Any] = {"variable": names[setting.variable]} if len(names) > 1 else {}
    return keys | ({setting.by: [setting.labels[g] for g in group]} if setting.by else {})


def _rows(setting: Setting, found: Measured, tail_indices: dict | None = None) -> pd.DataFrame:
    assert found.cov is not None
    assert found.powers is not None
    group, fact = np.indices(found.values.shape).reshape(2, -1)
    errors = np.sqrt(np.maximum(np.diagonal(found.cov, axis1=1, axis2=2), 0))
    known = (found.values, errors, found.n)
    ends = interval_ends(found.names, *known, found.powers, tail_indices or {})
    numbers = dict(zip(disclosure.NUMBERS, map(np.ravel, (*known, *ends)), strict=True))
    return pd.DataFrame(_keys(setting, group) | {"fact": np.array(found.names)[fact]} | numbers)


def _gaps(people: People) -> list[int]:
    waves = np.unique(people.outline.waves).astype(np.int64)
    return np.unique(np.abs(waves - waves[:, None]))[1:].tolist()


def _require_lag(people: People, lag: int) -> None:
    require_count("A lag", lag, 1)
    if lag not in (gaps := _gaps(people)):
        raise JaxcovError(f"No two waves are {lag} periods apart. Choose from {listing(gaps)}.")


def describe_people(
    people: People,
    lags: int | Iterable[int] | None,
    by: str | None,
    window: int | None,
    suppress_below: int | None,
) -> Description:
    if by is not None:
        require_choice("grouping", by, GROUPINGS)
    if people.outline.variables.level_waves is not None:
        raise JaxcovError(
            f"Facts are taken from levels, not {option('already_differenced', True)}."
        )
    everyone = people
    if suppress_below is not None:
        people = protect(people, suppress_below)
    if not (gaps := _gaps(people)):
        raise JaxcovError("Facts about changes need two waves, but the panel has one.")
    years = RECENT_YEARS * people.outline.calendar.per_year
    chosen: Sequence[int] = [gaps[0], *[years] * (years in gaps)]
    if lags is not None:
        chosen = list(lags) if isinstance(lags, Iterable) else [lags]
    if not 0 < len(chosen) <= _MOST_LAGS:
        raise JaxcovError(f"Give between 1 and {_MOST_LAGS} lags.")
    for lag in chosen:
        _require_lag(people, lag)
    moving = by in ("time", "experience", "rank")
    if window is not None:
        require_count("window", window, gaps[0] + 1)
        if window > gaps[-1] + 1:
            raise JaxcovError(f"The panel spans {gaps[-1] + 1} periods. Use a window within that.")
    elif moving:
        window = min(max(years, gaps[0] + 1), gaps[-1] + 1)
    whole = Description(everyone, tuple(dict.fromkeys(map(int, chosen))), by, window, least=2)
    if suppress_below is None:
        return whole
    return replace(whole, people=people, least=max(suppress_below, 2), untrimmed=whole)
