"""Panels that derive from another, part by part: redrawn, trimmed, or with a new first stage."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.moments.first_stage import normal_equations, solve_on_host
from jaxcov.moments.passes import Positions, total
from jaxcov.moments.strata import design_rows, sampling_units, unit_numbers
from jaxcov.people.histories import Histories, Outline, People
from jaxcov.people.tobit_stage import fit_tobit_stage, shifted

_Value = TypeVar("_Value")
Change = Callable[[Histories], Histories]


@dataclass(frozen=True, eq=False)
class View:
    """`People` whose parts are changed whenever they are read, so that no copy is kept."""

    source: People
    change: Change
    outline: Outline

    def map(self, work: Callable[[Histories], _Value], title: str) -> Iterator[_Value]:
        return self.source.map(partial(_after, self.change, work), title)

    def in_memory(self, purpose: str) -> Histories:
        return replace(self.change(self.source.in_memory(purpose)), units=None)


def _after(change: Change, work: Callable[[Histories], _Value], histories: Histories) -> _Value:
    return work(change(histories))


def take(
    histories: Histories, people: Positions, seen: Bool[np.ndarray, "people waves"] | None = None
) -> Histories:
    """Take these people, who may repeat, with only the observations marked in `seen`."""
    y = histories.y[people]
    if seen is not None:
        y = np.where(seen, y, np.nan)
    stage = histories.first_stage
    if stage is not None:
        rows = design_rows(histories)[people][~np.isnan(y)]
        stage = replace(stage, design=stage.design[rows])

    def of_people(column: np.ndarray | None) -> np.ndarray | None:
        return None if column is None else column[people]

    return replace(
        histories,
        ids=histories.ids[people],
        y=y,
        marks={mark: codes[people] for mark, codes in histories.marks.items()},
        entry=histories.entry[people],
        experience=of_people(histories.experience),
        delays=of_people(histories.delays),
        covariates=histories.covariates and histories.covariates.take(people),
        cohort=of_people(histories.cohort),
        cluster=of_people(histories.cluster),
        weight=of_people(histories.weight),
        first_stage=stage,
        censored=None if histories.censored is None else histories.censored[people] & ~np.isnan(y),
    )


def redrawn(people: People, counts: Int[np.ndarray, " units"]) -> People:
    """Take each unit `counts` times over. The outline stays that of the original."""
    return _after_newton_step(View(people, partial(_repeated, counts), people.outline))


def _repeated(counts: Int[np.ndarray, " units"], histories: Histories) -> Histories:
    copies = counts[unit_numbers(histories)].astype(np.int64)
    unit = sampling_units(histories)
    people = np.repeat(np.arange(len(unit)), copies[unit])
    drawn = take(histories, people)
    if drawn.cluster is None:
        return drawn
    # Each copy of a cluster is a cluster of its own.
    first_copy = np.cumsum(copies) - copies
    which_copy = np.arange(len(people)) - np.searchsorted(people, people)
    return replace(drawn, cluster=first_copy[drawn.cluster] + which_copy)


def with_new_first_stage(people: People) -> People:
    """Run the regression again on these people, whose residuals are from one on other people."""
    if people.outline.controls and people.outline.n_censored:
        return _changed(people, fit_tobit_stage(people))
    return _after_newton_step(people)


def _after_newton_step(people: People) -> People:
    """One step solves least squares. It takes a replicate's Tobit model close enough, too."""
    if not people.outline.controls:
        return people
    shift = solve_on_host(*total(people, normal_equations, "First stage"))
    return _changed(people, partial(shifted, shift))


def _changed(people: People, change: Change) -> People:
    if isinstance(people, Histories):
        return change(people)
    return View(people, change, people.outline)
