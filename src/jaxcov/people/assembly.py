"""A long table to earnings histories, with a count of every row that is left out.

There are two passes over the blocks. The first lays each one's rows out by person and wave, and
checks them. The unit of experience is then chosen from all blocks, and the second dates entry.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.ceilings import censor, heaps, share_censored
from jaxcov.people.census import Census, Samples, census_of, settle
from jaxcov.people.conditions import not_meeting
from jaxcov.people.continuity import linking, succession
from jaxcov.people.experience import (
    ExperienceSummary,
    ExperienceUnit,
    Reports,
    choose_unit,
    date_entry,
    reconcile,
    summarize_reports,
)
from jaxcov.people.frames import BlockedTable, Dating, TableBlock
from jaxcov.people.grid import RowGrid, lay_out
from jaxcov.people.histories import Histories
from jaxcov.people.joining import RowExpression
from jaxcov.people.person_columns import with_person_columns
from jaxcov.people.sample import Mask, TableSample, leave_out, left_out
from jaxcov.people.screening import ColumnProfile, screen_earnings
from jaxcov.people.top_code_flags import with_flags
from jaxcov.people.variables import Variables, level_waves
from jaxcov.tables.blocks import Extent, Remark, worded
from jaxcov.tables.columns import count, encode, numbers, try_numbers
from jaxcov.tables.roles import Roles
from jaxcov.tables.similar import similar_ids


class _UndatedBlock(NamedTuple):
    """A block before entry is dated, which waits for the unit of experience."""

    sample: TableSample
    keep: Bool[np.ndarray, "people columns"]
    reports: dict[str, Float[np.ndarray, "people own"]]  # for the variables of each experience


class _FirstPassCounts(NamedTuple):
    """What the first pass learns. It adds over blocks."""

    n_ids: int
    remarks: list[Remark]
    # These two are by the column of experience.
    reports: dict[str, ExperienceSummary]
    unused_reports: dict[str, Extent]  # of those above 0 in the rows that fail the condition


def assemble(table: BlockedTable, earlier: Sequence[Notice], condition: str | None) -> Samples:
    """Make the panel in a table.

    Rows that fail the `condition` are as if the table lacked them, but for what it looks at.
    """
    roles, of_flags = with_flags(table.roles, table.column_names)
    names = roles.names
    wanted = None
    if condition is not None:
        wanted = RowExpression.on(table, condition)
        names = [*names, *wanted.stored]
    blocks, from_reader = table.read(list(dict.fromkeys(names)))
    undated, counts = blocks.store(partial(_first_pass, roles, wanted), "Checking")
    del blocks  # frees the table, in memory or on disk
    if not counts.n_ids:
        raise JaxcovError(f"Column {roles.id!r} is empty. Give every row a person's id.")

    notices = [*earlier, *from_reader, *worded(counts.remarks), *of_flags]
    units = {}
    for name, reports in counts.reports.items():
        own_roles = replace(roles, experience=name)
        units[name], doubts = choose_unit(reports, counts.unused_reports[name], own_roles)
        notices += [doubt for doubt in doubts if doubt not in notices]
    notices = vetted(notices, roles.accepted)

    second_pass = partial(_second_pass, roles, units)
    samples, (census, remarks) = undated.for_last_use().store(second_pass, "Making histories")
    return settle(samples, census, notices + worded(remarks), roles.accepted)


def _first_pass(
    roles: Roles, condition: RowExpression | None, block: TableBlock
) -> tuple[_UndatedBlock | None, _FirstPassCounts]:
    return block.checked(partial(_laid_out, roles, condition, block.dating))


def _laid_out(
    roles: Roles, condition: RowExpression | None, dating: Dating, columns: pd.DataFrame
) -> tuple[_UndatedBlock | None, _FirstPassCounts]:
    """One block's rows as histories, whose entry is not yet dated."""
    unwanted = None
    if condition is not None and len(columns):
        unwanted = np.nan_to_num(condition.in_all_rows(columns, roles, dating)) == 0
    grid = lay_out(columns[roles.id], columns[roles.time], dating, unwanted)
    remarks = _remarks_on_rows(grid, columns, roles)
    unused_reports = dict.fromkeys(roles.experiences, Extent.of(np.zeros(0)))
    if condition is not None and unwanted is not None:
        remarks.append(_failing(grid, unwanted, not_meeting(condition.text, roles)))
        for name in roles.experiences:
            experience, _ = try_numbers(columns[name])
            unused_reports[name] = Extent.of(experience[unwanted & (experience > 0)])
        columns = _blanked(columns, unwanted, roles)

    levels = None
    if roles.already_differenced and len(grid.waves):
        levels = level_waves(grid.waves)
    variables = Variables(roles.y, levels)
    y, keep, censored = _observed(grid, columns, roles, remarks)
    grid = grid.repeated(len(variables))
    entry = np.zeros(len(y), np.int64)
    histories = Histories(grid.ids, grid.calendar, grid.waves, y, entry, variables=variables)
    histories = replace(histories, censored=censored)
    sample = with_person_columns(histories, columns, roles, grid, keep, remarks)

    reports = {}
    summary = {}
    for name, positions in roles.experiences.items():
        own = _columns_of(positions, histories)
        reports[name] = _reports(grid, columns, name, roles)[:, own]
        summary[name] = summarize_reports(reports[name], grid.waves[own], grid.calendar)
    undated = _UndatedBlock(sample, keep, reports) if len(y) else None
    return undated, _FirstPassCounts(len(y), remarks, summary, unused_reports)


def _columns_of(variables: list[int], histories: Histories) -> Bool[np.ndarray, " columns"] | slice:
    """The columns that hold these variables. A slice of all copies nothing."""
    if len(variables) == len(histories.variables):
        return slice(None)
    return np.isin(histories.variables.of_columns(np.arange(len(histories.waves))), variables)


def _reports(
    grid: RowGrid, columns: pd.DataFrame, name: str, roles: Roles
) -> Float[np.ndarray, "people columns"]:
    """The experience that each row reports in the column `name`."""
    if name == roles.time:  # a block's time column may hold only codes for the waves
        return np.where(grid.rows >= 0, grid.waves / grid.calendar.per_year, np.nan)
    return grid.spread(numbers(columns[name]))


def _remarks_on_rows(grid: RowGrid, columns: pd.DataFrame, roles: Roles) -> list[Remark]:
    """Count the rows that have no place, and check that the ids link the waves."""
    unplaced = columns.iloc[grid.unplaced]
    person, _ = encode(unplaced[roles.id])
    has_no_earnings = np.isnan([numbers(unplaced[name]) for name in roles.y]).all(axis=0)
    is_blank_line = has_no_earnings & (person < 0)  # such a row is no observation
    reason = f"with no {roles.id!r} or no {roles.time!r}"
    return [
        Remark(partial(left_out, reason), (~is_blank_line).sum()),
        similar_ids(grid.ids, grid.present, roles.id),
        linking(grid.present, grid.waves, grid.calendar, roles.id),
    ]


def _failing(grid: RowGrid, unwanted: Bool[np.ndarray, " rows"], reason: str) -> Remark:
    """Count the rows that fail the condition, and the people who have no other."""
    n_rows = unwanted.sum() - len(grid.unplaced)  # those were counted for what they lack
    is_gone = grid.present.any(axis=1) & (grid.rows < 0).all(axis=1)
    return Remark(partial(left_out, reason), n_rows, is_gone.sum())


def _blanked(
    columns: pd.DataFrame, unwanted: Bool[np.ndarray, " rows"], roles: Roles
) -> pd.DataFrame:
    """Empty the unwanted rows. What they hold, such as the log of 0, is no reason for a refusal."""
    measures = {*roles.y, *roles.experiences, roles.weight} - {None}
    return columns.assign(**{str(name): columns[name].mask(unwanted) for name in measures})


def _observed(
    grid: RowGrid, columns: pd.DataFrame, roles: Roles, remarks: list[Remark]
) -> tuple[Float[np.ndarray, "people columns"], Mask, Mask | None]:
    """The variables side by side within each wave, where each is observed, and where censored."""
    variables = [grid.spread(numbers(columns[name])) for name in roles.y]
    censored = censor(variables, roles, grid, columns)
    has_row = grid.rows >= 0
    is_empty = reduce(np.logical_and, map(np.isnan, variables))
    reason = "with no " + " and no ".join(map(repr, roles.y))
    remarks.append(leave_out(has_row, is_empty, reason, "row"))
    for number, (name, values) in enumerate(zip(roles.y, variables, strict=True)):
        seen = has_row if len(variables) == 1 else ~np.isnan(values)
        remarks.append(Remark(partial(_gaps, name), has_row.sum() - seen.sum()))
        exact = values
        if censored:  # a heap at the ceiling is neither a survey's code nor unexplained
            remarks.append(share_censored(name, values, censored[number]))
            exact = np.where(censored[number], np.nan, values)
            seen = ~np.isnan(exact)
        profile = ColumnProfile.of(exact[seen])
        remarks.append(Remark(partial(screen_earnings, name=name), profile))
        remarks.append(heaps(name, exact, profile, grid, has_ceiling=bool(censored)))
        remarks.append(succession(values, name, roles.already_differenced))
    if len(variables) == 1:
        return variables[0], has_row, censored[0] if censored else None
    n_people, n_waves = has_row.shape
    y = np.stack(variables, axis=2).reshape(n_people, n_waves * len(variables))
    return y, ~np.isnan(y), np.stack(censored, axis=2).reshape(y.shape) if censored else None


def _gaps(name: str, n_rows: int) -> list[Notice]:
    if not n_rows:
        return []
    message = f"{name!r} is missing in {count(n_rows, 'row')} whose other values are used."
    return [Notice("gaps", message, warning=False)]


def _second_pass(
    roles: Roles, units: dict[str, ExperienceUnit], block: _UndatedBlock
) -> tuple[TableSample | None, tuple[Census | None, list[Remark]]]:
    """Date each person's entry, and leave out what comes before it."""
    sample, keep, reports = block
    histories = sample.histories
    noun = histories.variables.counted
    remarks = []
    entry = np.full((len(keep), len(histories.variables)), np.nan)
    reported = {}
    for name, variables in roles.experiences.items():
        own = _columns_of(variables, histories)
        waves = histories.waves[own]
        dates = date_entry(reports[name], keep[:, own], waves, units[name])
        never_reports = np.zeros_like(keep)
        never_reports[:, own] = np.isnan(dates.period)[:, None]
        before_entry = np.zeros_like(keep)
        before_entry[:, own] = histories.variables.starts(waves) < dates.period[:, None]
        reason = f"of people who never report {name!r}"
        remarks.append(leave_out(keep, never_reports, reason, noun))
        remarks.append(leave_out(keep, before_entry, "from before entry", noun))
        reported[name], disagreements = reconcile(dates, keep[:, own], waves)
        remarks.append(disagreements)
        entry[:, variables] = np.where(keep[:, own].any(axis=1), dates.period, np.nan)[:, None]
    if units:
        sample = replace(sample, histories=_dated(histories, entry, reported, roles))
    kept = sample.keeping(keep)
    return kept, (census_of(kept), remarks)


def _dated(
    histories: Histories,
    entry: Float[np.ndarray, "people variables"],
    reported: dict[str, Reports | None],
    roles: Roles,
) -> Histories:
    """Give histories their entry dates, and any experience that is not the time since then."""
    first = np.fmin.reduce(entry, axis=1)
    period = np.nan_to_num(first).astype(np.int64)
    dated = replace(histories, entry=period, has_experience=True)
    if len(reported) == 1:
        [experience] = reported.values()
        return replace(dated, experience=experience)
    # A relative who is never seen has no delay.
    dated = replace(dated, delays=np.nan_to_num(entry - first[:, None]).astype(np.int64))
    if all(reports is None for reports in reported.values()):
        return dated
    experience = (dated.waves - dated.entries).astype(float)
    for name, variables in roles.experiences.items():
        if reported[name] is not None:
            experience[:, _columns_of(variables, histories)] = reported[name]
    return replace(dated, experience=experience)
