"""The part of a panel where a condition holds."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxcov.people.census import Census, Samples, census_of, settle
from jaxcov.people.frames import BlockedTable
from jaxcov.people.joining import JoinedBlock, with_whole_columns
from jaxcov.people.sample import TableSample, leave_out
from jaxcov.tables.blocks import Remark, worded
from jaxcov.tables.columns import fold
from jaxcov.tables.expressions import columns_in
from jaxcov.tables.roles import Roles


def where(table: BlockedTable, samples: Samples, condition: str) -> Samples:
    """The observations for which a condition on the table's columns holds."""
    joined, from_reader = with_whole_columns(table, samples, [], [condition])
    work = partial(_holding, condition, not_meeting(condition, table.roles))
    blocks, (census, remark) = joined.store(work, "Selecting")
    notices = [*samples.outline.notices, *from_reader, *worded([remark])]
    return settle(blocks, census, notices, table.roles.accepted)


def not_meeting(condition: str, roles: Roles) -> str:
    """Say why rows were left out. Notices are saved with results, and must name nobody."""
    if fold(roles.id) in map(fold, columns_in(condition)):
        return f"that do not meet a condition on {roles.id}"
    return f"that do not meet {' '.join(condition.split())}"


def _holding(
    condition: str, reason: str, joined: JoinedBlock
) -> tuple[TableSample | None, tuple[Census | None, Remark]]:
    sample, block = joined
    truth = block.columns[condition].to_numpy()
    keep = sample.observed
    unwanted = np.nan_to_num(truth)[sample.rows] == 0
    # Rows with no earnings go too, or they might later be counted as zeros.
    sample = replace(sample, rows=np.where(unwanted, -1, sample.rows))
    remark = leave_out(keep, unwanted, reason, sample.histories.variables.counted)
    kept = sample.keeping(keep)
    return kept, (census_of(kept), remark)
