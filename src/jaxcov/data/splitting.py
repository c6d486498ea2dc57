"""A panel divided by a column, or an expression, that is constant within a person."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxcov.data.blocks import Blocks, Remark, worded
from jaxcov.data.census import Census, Samples, census_of, settle
from jaxcov.data.columns import encode, label, natural
from jaxcov.data.frames import Frame, Frames
from jaxcov.data.grid import constant_codes
from jaxcov.data.groups import Group
from jaxcov.data.joining import with_columns
from jaxcov.data.sample import TableSample
from jaxcov.data.similar import similar_categories
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice

MAX_GROUPS = 1000

# A sample, each person's position among the block's labels, and those labels.
_Grouped = tuple[TableSample, np.ndarray, list[str]]


def split(frames: Frames, samples: Samples, name: str) -> dict[str, Callable[[], Samples]]:
    """For each value, a call that makes its sample."""
    try:
        joined, notices = with_columns(frames, samples, [name])
    except JaxcovError:
        if not re.search(r"[-+*/%<>=!&|~(]| in ", name):
            raise
        joined, notices = with_columns(frames, samples, [], [name])
    grouped, (labels, remarks) = joined.store(partial(_grouped, name), "Finding groups")
    if not 0 < len(labels) <= MAX_GROUPS:
        raise _not_categories(name, len(labels))
    # Counts from before the split describe all groups together, and must say so.
    earlier = [
        replace(notice, message=f"Before the split by {name!r}: {notice.message}")
        for notice in (*samples.outline.notices, *notices)
    ]
    accepted = frames.roles.accepted
    made = partial(_group, grouped, earlier + vetted(worded(remarks), accepted), accepted)
    return {Group(value, name): partial(made, value) for value in sorted(labels, key=natural)}


def _not_categories(name: str, n_values: int) -> JaxcovError:
    return JaxcovError(
        f"Column {name!r} has {n_values:,} values{' or more' if n_values else ''}, and a panel can "
        f"be split into 1 to {MAX_GROUPS:,} groups. Split by a column of categories."
    )


def _grouped(
    name: str, pair: tuple[TableSample, Frame]
) -> tuple[_Grouped, tuple[set[str], list[Remark]]]:
    sample, observed = pair[0], pair[0].observed
    codes, labels = encode(pair[1].columns[name])
    if len(labels) > MAX_GROUPS:
        raise _not_categories(name, len(labels))
    cells = np.full(observed.shape, -1, np.int32)
    cells[observed] = codes
    ids = sample.histories.ids
    group = pair[1].checked(lambda _: constant_codes(cells, observed, ids, labels, name, "group"))
    texts = [label(value) for value in labels]
    remarks = [similar_categories(labels, name), Remark(partial(_lacking, name), (group < 0).sum())]
    return (sample, group, texts), (set(texts), remarks)


def _lacking(name: str, people: int) -> list[Notice]:
    message = f"People with no {name!r} are in no group: {people:,} of them."
    return [Notice("dropped", message, warning=False)] if people else []


def _group(
    grouped: Blocks[_Grouped], notices: list[Notice], accepted: frozenset[str], value: str
) -> Samples:
    blocks, census = grouped.store(partial(_members, value), "Splitting")
    return settle(blocks, census, notices, accepted)


def _members(value: str, block: _Grouped) -> tuple[TableSample | None, Census | None]:
    sample, group, labels = block
    if value not in labels:
        return None, None
    kept = sample.keeping(sample.observed & (group == labels.index(value))[:, None])
    return kept, census_of(kept)
