"""Targets of any kinds as one `Statistic`, whose `Omega` has the covariances between them all."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.facts.history_functions import HistoryFunction, HistoryFunctions
from jaxcov.facts.named_facts import NamedFacts
from jaxcov.facts.names import Fact
from jaxcov.facts.own_moments import HistoryStatistic, OwnMoment, OwnMoments
from jaxcov.facts.target_groups import Columns, Group, Who
from jaxcov.facts.target_names import GroupedFact, NamedTarget
from jaxcov.moments.passes import Positions, total
from jaxcov.moments.statistic import InfluenceRows, Statistic
from jaxcov.moments.views import View, take
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray


class Window(NamedTuple):
    """The observations behind some facts in a group. They are taken as if there were no others."""

    waves: tuple[bool, ...]
    cohort: str | None

    def members(self, columns: Columns, who: Who) -> Bool[AnyArray, "#people 1"]:
        return Group(cohort=self.cohort).members(columns, who, np.zeros(1, int))

    def seen_in(self, columns: Columns, histories: Histories) -> Histories:
        members = self.members(columns, Who(histories.entry, histories.cohort))
        seen = members & np.repeat(self.waves, len(columns.variables))
        return take(histories, np.arange(len(histories.y)), seen)


class FactsInWindow(NamedTuple):
    facts: tuple[Fact, ...]
    window: Window | None  # None for the whole panel


def sorted_targets(
    targets: Sequence[NamedTarget], columns: Columns
) -> tuple[list[FactsInWindow | HistoryStatistic], Int[np.ndarray, " targets"]]:
    """Gather those that can be taken together. Also say where each then stands among them all."""
    gathered: dict[tuple, list[int]] = {}
    for number, target in enumerate(targets):
        gathered.setdefault(_family(target, columns), []).append(number)
    parts: list[FactsInWindow | HistoryStatistic] = []
    for (kind, detail), numbers in gathered.items():
        own: tuple[Any, ...] = tuple(targets[number] for number in numbers)
        if kind is OwnMoment:
            parts.append(OwnMoments(own, columns))
        elif kind is HistoryFunction:
            parts.append(HistoryFunctions(own, columns))
        elif kind is GroupedFact:
            parts.append(FactsInWindow(tuple(each.fact for each in own), detail))
        else:
            parts.append(FactsInWindow(own, None))
    return parts, np.argsort(np.concatenate(list(gathered.values())))


def _family(target: NamedTarget, columns: Columns) -> tuple[type, object]:
    if isinstance(target, GroupedFact):
        return GroupedFact, Window(target.waves_read(columns), target.group.cohort)
    return type(target), target.kind if isinstance(target, OwnMoment) else None


class _Part(NamedTuple):
    """A statistic, and what it sees of each part of the panel."""

    statistic: NamedFacts | HistoryStatistic
    view: Callable[[Histories], Histories] | None = None

    def people(self, people: People) -> People:
        return people if self.view is None else View(people, self.view, people.outline)


@dataclass(frozen=True, eq=False)
class TargetStatistic(Statistic[list, list, list]):
    """It has a block and sums for each of its parts. A target that nobody is seen for is NaN."""

    parts: tuple[_Part, ...]
    rows: Int[np.ndarray, " targets"]  # where each stands among the values of all the parts

    title = "Facts"

    @classmethod
    def of(cls, people: People, targets: Sequence[NamedTarget]) -> TargetStatistic:
        columns = Columns.of(people.outline)
        gathered, rows = sorted_targets(targets, columns)
        parts = []
        is_taken = []
        for each in gathered:
            if isinstance(each, FactsInWindow):
                part = _facts_part(people, columns, each)
                is_taken += [part is not None] * len(each.facts)
            else:
                part = _Part(each)
                is_taken += [True] * len(each.moments)
            if part is not None:
                parts.append(part)
        # A further row, after those of the parts, stands for every target that has none.
        place = np.where(is_taken, np.cumsum(is_taken) - 1, -1)
        return cls(tuple(parts), place[rows])

    def of_some(self, keep: Bool[np.ndarray, " targets"]) -> TargetStatistic:
        return replace(self, rows=self.rows[keep])

    def _in_order(self, by_part: Iterable[np.ndarray], absent: float) -> np.ndarray:
        joined = np.concatenate(list(by_part))
        return np.concatenate([joined, np.full_like(joined[:1], absent)])[self.rows]

    def _with_parts(self, *lists: list) -> Iterator[tuple]:
        return zip((part.statistic for part in self.parts), *lists, strict=True)

    def reader(self, histories: Histories) -> Callable[[Positions], list]:
        readers = [
            statistic.reader(histories if view is None else view(histories))
            for statistic, view in self.parts
        ]
        return lambda people: [read(people) for read in readers]

    def sums(self, block: list) -> list:
        return [statistic.sums(own) for statistic, own in self._with_parts(block)]

    def finish(self, sums: list) -> Float[np.ndarray, " targets"]:
        return self._in_order((each.finish(own) for each, own in self._with_parts(sums)), np.nan)

    def counts(self, sums: list) -> Int[np.ndarray, " targets"]:
        """Count the people, or clusters, behind each target."""
        return self._in_order((each.counts(own) for each, own in self._with_parts(sums)), 0)

    def linearise(self, sums: list) -> list:
        return [statistic.linearise(own) for statistic, own in self._with_parts(sums)]

    def influence(self, block: list, linear: list) -> Iterator[InfluenceRows]:
        with np.errstate(invalid="ignore"):  # a formula may not be finite, and then has no value
            by_part = [
                psi
                for statistic, own, jacobian in self._with_parts(block, linear)
                for _, psi in statistic.influence(own, jacobian)
            ]
        yield np.arange(len(self.rows)), self._in_order(by_part, 0)

    def first_stage_jacobian(
        self, people: People, linear: list
    ) -> Float[np.ndarray, "targets controls"]:
        by_part = [
            part.statistic.first_stage_jacobian(part.people(people), jacobian)
            for part, jacobian in zip(self.parts, linear, strict=True)
        ]
        return self._in_order(by_part, 0)


def _facts_part(people: People, columns: Columns, gathered: FactsInWindow) -> _Part | None:
    """Find the scale, ranks and quantiles of the window's own people. None if it has nobody."""
    if gathered.window is None:
        return _Part(NamedFacts.of(people, gathered.facts))
    view = partial(gathered.window.seen_in, columns)
    in_window = View(people, view, people.outline)
    n_seen = total(in_window, _observations_by_variable, "Counting a group")
    read = [each for fact in gathered.facts for each in fact.positions_in(columns.variables)]
    if not n_seen[read].all():
        return None
    return _Part(NamedFacts.of(in_window, gathered.facts), view)


def _observations_by_variable(histories: Histories) -> Int[np.ndarray, " variables"]:
    return (~np.isnan(histories.y)).reshape(-1, len(histories.variables)).sum(axis=0)
