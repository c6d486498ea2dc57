"""From families of facts to their values and their sampling covariance, by sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxcov.data.histories import Histories, People
from jaxcov.facts.families import Family, Terms
from jaxcov.facts.intervals import Powers
from jaxcov.facts.sheets import Setting, Sheet, added, over_sheets
from jaxcov.moments import first_stage
from jaxcov.moments.sample import total
from jaxcov.moments.strata import design_rows, sampling_units, unit_numbers

# The facts' slopes by the first stage's coefficients need no more units than this.
_UNITS_FOR_SLOPES = 10_000
_TINY = 1e-20


class Measured(NamedTuple):
    names: list[str]
    values: Float[np.ndarray, "groups facts"]
    cov: Float[np.ndarray, "groups facts facts"] | None
    n: Int[np.ndarray, "groups facts"]  # people, or clusters of them
    powers: Powers | None = None  # for intervals


class _Totals(NamedTuple):
    sums: list[Float[np.ndarray, "groups terms"]]  # for each family
    n: Int[np.ndarray, "groups families"]
    gram: Float[np.ndarray, "groups terms terms"] | None  # of the units' own sums
    # With a first stage: their products with the units' scores there, and those of the scores.
    cross: Float[np.ndarray, "groups*terms controls"] | None = None
    scores: Float[np.ndarray, "controls controls"] | None = None


@dataclass(frozen=True, eq=False)
class _Pass:
    setting: Setting
    families: Sequence[Family]
    with_errors: bool

    @property
    def slice_size(self) -> int | None:
        return max(2**15 // len(self.setting.labels), 1) if self.setting.by else None

    def totals(self, histories: Histories) -> _Totals:
        scores = None
        if self.with_errors and histories.first_stage:
            scores = first_stage.unit_scores(histories)
        work = partial(self._of_sheet, scores)
        found = added(over_sheets(self.setting, work, histories, self.slice_size))
        return found if scores is None else found._replace(scores=(scores.T @ scores).toarray())

    def counts(self, classes: Sequence[Callable[[Sheet], Terms]], histories: Histories) -> Any:
        def of_sheet(sheet: Sheet) -> list[np.ndarray]:
            tables, _ = _by_unit(sheet, [self._added(terms(sheet)) for terms in classes])
            return [np.count_nonzero(table, axis=2) for table in tables]

        return added(over_sheets(self.setting, of_sheet, histories, self.slice_size))

    def powers(
        self, gradient: Float[np.ndarray, "groups facts terms"], histories: Histories
    ) -> Any:
        def of_sheet(sheet: Sheet) -> np.ndarray:
            influence = gradient @ np.concatenate(
                _by_unit(sheet, self._by_person(sheet))[0], axis=1
            )
            squares = influence * influence
            return np.sum([squares, squares * influence, squares * squares], axis=-1)

        return added(over_sheets(self.setting, of_sheet, histories, self.slice_size))

    def _of_sheet(self, scores: Any, sheet: Sheet) -> _Totals:
        tables, unit = _by_unit(sheet, self._by_person(sheet))
        n = np.column_stack([np.count_nonzero(table[:, 0], axis=1) for table in tables])
        sums = [table.sum(axis=2) for table in tables]
        if not self.with_errors:
            return _Totals(sums, n, None)
        whole = np.concatenate(tables, axis=1)
        cross = None if scores is None else whole.reshape(-1, len(unit)) @ scores[unit]
        return _Totals(sums, n, whole @ whole.mT, cross)

    def _by_person(self, sheet: Sheet) -> list[Float[np.ndarray, "groups terms people"]]:
        return [self._added(family.terms(sheet)) for family in self.families]

    def _added(self, terms: Terms) -> np.ndarray:
        tables = terms.tables if terms.weight is None else [t * terms.weight for t in terms.tables]
        if self.setting.by is None:
            sums = [
                t.view(np.uint8).sum(0, np.uint16) if t.dtype == bool else t.sum(0) for t in tables
            ]
            return np.array(sums, float)[None]
        people, groups = tables[0].shape[1], len(self.setting.labels)
        place = (
            np.where(terms.group < 0, groups, terms.group) * people + np.arange(people)
        ).ravel()
        sums = [np.bincount(place, t.ravel(), (groups + 1) * people) for t in tables]
        return np.reshape(sums, (-1, groups + 1, people)).swapaxes(0, 1)[:groups]

    def slopes(self, histories: Histories) -> Float[np.ndarray, "groups*terms controls"] | None:
        """Of the sums by the coefficients, from every so many units."""
        assert histories.first_stage is not None
        every = -(-self.setting.outline.n_units // _UNITS_FOR_SLOPES)
        chosen = unit_numbers(histories)[sampling_units(histories)] % every == 0
        design, rows = histories.first_stage.design, design_rows(histories)
        step = self.setting.step

        def of_sheet(sheet: Sheet) -> Any:
            found, own_rows = 0, sheet.laid(rows)
            for wave, seen in enumerate(sheet.seen):
                move = step * (np.arange(len(sheet.y)) == wave)[:, None]
                up, down = (
                    np.concatenate(self._by_person(replace(sheet, y=y, unmoved=sheet)), axis=1)
                    for y in (sheet.y + move, sheet.y - move)
                )
                change = (up - down).reshape(-1, len(seen))[:, seen]
                found -= change @ design[own_rows[wave, seen]] * (every / 2 / step)
            return found

        return added(over_sheets(self.setting, of_sheet, histories, self.slice_size, chosen))


def _by_unit(sheet: Sheet, tables: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Tables by person, added up within any clusters, and the number of each of those."""
    unit = sampling_units(sheet.histories)[sheet.people]
    if sheet.histories.cluster is None:
        return tables, unit
    firsts = np.flatnonzero(np.diff(unit, prepend=-1))
    return [np.add.reduceat(table, firsts, axis=2) for table in tables], unit[firsts]


def measure(
    people: People,
    setting: Setting,
    families: Sequence[Family],
    with_errors: bool = True,
    with_intervals: bool = False,
) -> Measured:
    """A fact is NaN in a group that has no observations for it."""
    work = _Pass(setting, families, with_errors)
    totals = added(people.map(work.totals, "Facts"))
    with np.errstate(all="ignore"):
        each = [_finished(*pair) for pair in zip(families, totals.sums, strict=True)]
    names, values, gradients = zip(*each, strict=True)
    n = totals.n.repeat([len(own) for own in names], axis=1)
    found = np.concatenate(values, axis=1)
    found[(n == 0) | ~np.isfinite(found)] = np.nan
    cov = powers = None
    if totals.gram is not None:
        gradient = np.array([scipy.linalg.block_diag(*own) for own in zip(*gradients, strict=True)])
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        cov = gradient @ _with_first_stage(people, work, totals) @ gradient.mT
        if with_intervals:
            powers = Powers(*added(people.map(partial(work.powers, gradient), "Intervals")))
    return Measured([name for own in names for name in own], found, cov, n, powers)


def count_units(
    people: People, setting: Setting, classes: Sequence[Callable[[Sheet], Terms]]
) -> list[Int[np.ndarray, "groups classes"]]:
    """For each set of tables, how many people or clusters have any observation in each table."""
    return added(people.map(partial(_Pass(setting, (), False).counts, classes), "Counting people"))


def _finished(family: Family, sums: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names, values by group and fact, and their derivatives by each sum."""
    at, facts = sums.T, family.finish(sums.T, sums.T)
    steps = _TINY * np.abs(at[0]) * np.eye(len(at))[..., None]
    moved = [list(family.finish(at + 1j * step, at).values()) for step in steps]
    return list(facts), np.array([*facts.values()]).T, (np.imag(moved) / (_TINY * np.abs(at[0]))).T


def _with_first_stage(people: People, work: _Pass, totals: _Totals) -> np.ndarray:
    """Each unit also moves the sums through the coefficients (Murphy and Topel)."""
    assert totals.gram is not None
    if totals.cross is None:
        return totals.gram
    title, shape = "Allowing for the first stage", (*totals.gram.shape[:2], -1)
    gram = total(people, first_stage.normal_equations, title).gram
    slopes = added(people.map(work.slopes, title))
    assert slopes is not None
    response = first_stage.solve_gram(gram, slopes.T, np, scipy.linalg).T.reshape(shape)
    mixed = totals.cross.reshape(shape) @ response.mT
    return totals.gram + mixed + mixed.mT + response @ totals.scores @ response.mT
