"""The part of a panel where a condition holds."""

from functools import partial

import numpy as np

from jaxcov.data.blocks import Remark, worded
from jaxcov.data.census import Census, Samples, census_of, settle
from jaxcov.data.columns import fold
from jaxcov.data.expressions import columns_in
from jaxcov.data.frames import Frame, Frames
from jaxcov.data.joining import with_columns
from jaxcov.data.roles import Roles
from jaxcov.data.sample import TableSample, leave_out


def where(frames: Frames, samples: Samples, condition: str) -> Samples:
    joined, notices = with_columns(frames, samples, [], [condition])
    work = partial(_holding, condition, not_meeting(condition, frames.roles))
    blocks, (census, remark) = joined.store(work, "Selecting")
    notices = [*samples.outline.notices, *notices, *worded([remark])]
    return settle(blocks, census, notices, frames.roles.accepted)


def not_meeting(condition: str, roles: Roles) -> str:
    """Why rows were left out. Notices are saved with results, and must name nobody."""
    if fold(roles.id) in map(fold, columns_in(condition)):
        return f"that do not meet a condition on {roles.id}"
    return f"that do not meet {' '.join(condition.split())}"


def _holding(
    condition: str, reason: str, pair: tuple[TableSample, Frame]
) -> tuple[TableSample | None, tuple[Census | None, Remark]]:
    sample, frame = pair
    keep = sample.observed
    unwanted = np.zeros_like(keep)
    unwanted[keep] = np.nan_to_num(frame.columns[condition].to_numpy()) == 0
    remark = leave_out(keep, unwanted, reason, sample.histories.variables.counted)
    kept = sample.keeping(keep)
    return kept, (census_of(kept), remark)
