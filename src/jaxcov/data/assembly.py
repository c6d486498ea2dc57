"""A long table to earnings histories, with a count of every row that is left out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcov.data.blocks import Extent, Remark, worded
from jaxcov.data.census import Census, Samples, census_of, settle
from jaxcov.data.columns import count, encode, label, numbers, place, try_numbers
from jaxcov.data.conditions import not_meeting
from jaxcov.data.continuity import linking, succession
from jaxcov.data.experience import Reports, Unit, choose_unit, date_entry, reconcile, reports_of
from jaxcov.data.families import settled
from jaxcov.data.frames import Dating, Frame, Frames
from jaxcov.data.grid import RowGrid, constant_codes, lay_out
from jaxcov.data.histories import Histories
from jaxcov.data.joining import Expression
from jaxcov.data.roles import Roles
from jaxcov.data.sample import TableSample, leave_out, left_out
from jaxcov.data.screening import ColumnProfile, screen_earnings, screen_numbers
from jaxcov.data.similar import similar_categories, similar_clusters, similar_ids
from jaxcov.data.variables import Variables, level_waves
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice, option


class _Draft(NamedTuple):
    """A block before entry is dated, which waits for the unit of experience."""

    sample: TableSample
    keep: np.ndarray
    reports: np.ndarray | None


class _Counts(NamedTuple):
    n_ids: int
    remarks: list[Remark]
    reports: Reports | None
    unused_reports: Extent


def assemble(frames: Frames, earlier: Sequence[Notice], condition: str | None) -> Samples:
    """Rows that fail the `condition` are as if the table lacked them, but for what it looks at."""
    roles = frames.roles
    wanted = None if condition is None else Expression.on(frames, condition)
    names = [*roles.names, *(wanted.stored if wanted else ())]
    blocks, notices = frames.read(list(dict.fromkeys(names)))
    drafts, counts = blocks.store(partial(_drafted, roles, wanted), "Checking")
    del blocks  # frees the table, in memory or on disk
    if not counts.n_ids:
        raise JaxcovError(f"Column {roles.id!r} is empty. Give every row a person's id.")
    notices, unit = [*earlier, *notices, *worded(counts.remarks)], None
    if counts.reports is not None:
        unit, doubts = choose_unit(counts.reports, counts.unused_reports, roles)
        notices += doubts
    notices = vetted(notices, roles.accepted)
    finish = partial(_finished, roles, unit)
    samples, (census, remarks) = drafts.for_last_use().store(finish, "Making histories")
    return settle(samples, census, notices + worded(remarks), roles.accepted)


def _drafted(
    roles: Roles, condition: Expression | None, frame: Frame
) -> tuple[_Draft | None, _Counts]:
    return frame.checked(partial(_draft, roles, condition, frame.dating))


def _draft(
    roles: Roles, condition: Expression | None, dating: Dating, columns: pd.DataFrame
) -> tuple[_Draft | None, _Counts]:
    unwanted = None
    if condition is not None and len(columns):
        unwanted = np.nan_to_num(condition.in_all_rows(columns, roles, dating)) == 0
    grid = lay_out(columns[roles.id], columns[roles.time], dating, unwanted)
    remarks = _remarks_on_rows(grid, columns, roles)
    unused_reports = Extent.of(np.zeros(0))
    if condition is not None and unwanted is not None:
        remarks.append(_failing(grid, unwanted, not_meeting(condition.text, roles)))
        if roles.experience is not None:
            unused = try_numbers(columns[roles.experience])[0][unwanted]
            unused_reports = Extent.of(unused[unused > 0])
        columns = _blanked(columns, unwanted, roles)
    levels = level_waves(grid.waves) if roles.already_differenced and len(grid.waves) else None
    variables = Variables(roles.y, levels)
    y, keep = _observed(grid, [numbers(columns[name]) for name in roles.y], roles, remarks)
    grid, entry = grid.repeated(len(variables)), np.zeros(len(y), np.int64)
    histories = Histories(grid.ids, grid.calendar, grid.waves, y, entry, variables=variables)
    sample = _with_constants(histories, columns, roles, grid, keep, remarks)
    reports = summary = None
    if roles.experience is not None:
        reports = grid.spread(numbers(columns[roles.experience]))
        summary = reports_of(reports, grid.waves, grid.calendar)
    made = _Draft(sample, keep, reports) if len(y) else None
    return made, _Counts(len(y), remarks, summary, unused_reports)


def _remarks_on_rows(grid: RowGrid, columns: pd.DataFrame, roles: Roles) -> list[Remark]:
    # A row with neither an id nor earnings is a blank line, not an observation.
    unplaced = columns.iloc[grid.unplaced]
    nameless = encode(unplaced[roles.id])[0] < 0
    blank = np.isnan([numbers(unplaced[name]) for name in roles.y]).all(axis=0) & nameless
    return [
        Remark(partial(left_out, f"with no {roles.id!r} or no {roles.time!r}"), (~blank).sum()),
        similar_ids(grid.ids, grid.present, roles.id),
        linking(grid.present, grid.waves, grid.calendar, roles.id),
    ]


def _failing(grid: RowGrid, unwanted: np.ndarray, reason: str) -> Remark:
    gone = grid.present.any(axis=1) & (grid.rows < 0).all(axis=1)
    return Remark(partial(left_out, reason), unwanted.sum() - len(grid.unplaced), gone.sum())


def _blanked(columns: pd.DataFrame, unwanted: np.ndarray, roles: Roles) -> pd.DataFrame:
    """Whatever such rows hold, such as the log of zero, is no reason to refuse the rest."""
    measures = {*roles.y, roles.experience, roles.weight} - {None}
    return columns.assign(**{str(name): columns[name].mask(unwanted) for name in measures})


def _observed(
    grid: RowGrid, values: list[np.ndarray], roles: Roles, remarks: list[Remark]
) -> tuple[np.ndarray, np.ndarray]:
    """The variables side by side within each wave, and where each is observed."""
    names = roles.y
    each, rows = [grid.spread(own) for own in values], grid.rows >= 0
    empty = reduce(np.logical_and, map(np.isnan, each))
    remarks.append(leave_out(rows, empty, f"with no {' and no '.join(map(repr, names))}", "row"))
    for name, own in zip(names, each, strict=True):
        seen = rows if len(each) == 1 else ~np.isnan(own)
        remarks.append(Remark(partial(_gaps, name), rows.sum() - seen.sum()))
        remarks.append(Remark(partial(screen_earnings, name=name), ColumnProfile.of(own[seen])))
        remarks.append(succession(own, name, roles.already_differenced))
    if len(each) == 1:
        return each[0], rows
    y = np.stack(each, axis=2).reshape(len(rows), rows.shape[1] * len(each))
    return y, ~np.isnan(y)


def _gaps(name: str, rows: int) -> list[Notice]:
    message = f"{name!r} is missing in {count(rows, 'row')} whose other values are used."
    return [Notice("gaps", message, warning=False)] if rows else []


def _finished(
    roles: Roles, unit: Unit | None, draft: _Draft
) -> tuple[TableSample | None, tuple[Census | None, list[Remark]]]:
    sample, keep, remarks = draft.sample, draft.keep, []
    if unit is not None and draft.reports is not None:
        waves, variables = sample.histories.waves, sample.histories.variables
        early, noun = variables.starts(waves), variables.counted
        entry = date_entry(draft.reports, keep, waves, unit)
        undated = np.isnan(entry.period)[:, None]
        remarks = [
            leave_out(keep, undated, f"of people who never report {roles.experience!r}", noun),
            leave_out(keep, early < entry.period[:, None], "from before entry", noun),
        ]
        experience, remark = reconcile(entry, keep, waves)
        remarks.append(remark)
        period = np.nan_to_num(entry.period).astype(np.int64)
        dated = replace(sample.histories, entry=period, has_experience=True, experience=experience)
        sample = replace(sample, histories=dated)
    kept = sample.keeping(keep)
    return kept, (census_of(kept), remarks)


def _with_constants(
    histories: Histories,
    frame: pd.DataFrame,
    roles: Roles,
    grid: RowGrid,
    keep: np.ndarray,
    remarks: list[Remark],
) -> TableSample:
    """Add the cohort, cluster and weight, and leave out the people who lack one."""
    noun = histories.variables.counted

    def per_person(column: pd.Series, role: str) -> tuple[np.ndarray, np.ndarray]:
        name, (codes, labels) = str(column.name), encode(column)
        remarks.append(
            (similar_clusters if role == "cluster" else similar_categories)(labels, name)
        )
        if role == "cluster" and roles.cluster_rule:
            constant = settled(roles.cluster_rule, np.where(keep, grid.spread(codes, -1), -1))
            labels = labels if roles.cluster_rule == "first" else np.arange(len(constant))
            remarks.append(
                Remark(partial(_settled, name, roles.cluster_rule), np.bincount(constant + 1)[1:])
            )
        else:
            constant = constant_codes(
                grid.spread(codes, -1), keep, histories.ids, labels, name, role
            )
        remarks.append(leave_out(keep, constant[:, None] < 0, f"of people with no {name!r}", noun))
        return constant, labels

    clusters = None
    if roles.cohort is not None:
        cohort, labels = per_person(frame[roles.cohort], "cohort")
        histories = replace(histories, cohort=cohort, cohort_labels=tuple(map(label, labels)))
    if roles.cluster is not None:
        cluster, clusters = per_person(frame[roles.cluster], "cluster")
        histories = replace(histories, cluster=cluster)
    if (name := roles.weight) is not None:
        values = numbers(frame[name])
        if (negative := values < 0).any():
            raise JaxcovError(
                f"Column {name!r} has a negative weight in "
                f"{place(frame[name], int(negative.argmax()))}. Weights must be 0 or more. If it "
                f"means missing, pass {option('missing', f'{name}={values[negative][0]:.10g}')}."
            )
        if roles.period_weight is None:
            codes, weights = per_person(pd.Series(values, name=name), "weight")
            weight = np.append(weights, np.nan)[codes]
            unweighted, reason = weight[:, None] == 0, "of people with a weight of 0"
        else:
            weight = np.nan_to_num(grid.spread(values))
            unweighted, reason = weight == 0, f"whose {name!r} is 0 or missing"
        remarks.append(leave_out(keep, unweighted, reason, noun))
        profile = ColumnProfile.of(np.broadcast_to(weight.reshape(len(keep), -1), keep.shape)[keep])
        remarks.append(Remark(partial(screen_numbers, name=name), profile))
        histories = replace(histories, weight=weight)
    return TableSample(histories, grid.rows, clusters)


def _settled(name: str, rule: str, sizes: np.ndarray) -> list[Notice]:
    how = f"People who ever share {name!r} in a wave, or are linked by others who do, are a cluster"
    if rule == "first":
        how = f"Each person's cluster is their first {name!r}"
    message = (
        f"{how}. The largest of {np.count_nonzero(sizes):,} has {sizes.max(initial=0):,} people."
    )
    return [Notice("cluster_rule", message, warning=False)]
