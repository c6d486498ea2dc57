"""A panel divided by a column, or an expression, that is constant within a person."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.census import Census, Samples, census_of, settle
from jaxcov.people.frames import BlockedTable
from jaxcov.people.grid import constant_codes
from jaxcov.people.groups import Group
from jaxcov.people.joining import JoinedBlock, is_expression, with_columns
from jaxcov.people.sample import TableSample
from jaxcov.tables.blocks import Blocks, Remark, worded
from jaxcov.tables.columns import encode, label, natural
from jaxcov.tables.similar import similar_categories

MAX_GROUPS = 1000


class _GroupedBlock(NamedTuple):
    """A block, and the group of each of its people."""

    sample: TableSample
    group: Int[np.ndarray, " people"]  # positions in `labels`, or -1
    labels: list[str]


def split(table: BlockedTable, samples: Samples, name: str) -> dict[str, Callable[[], Samples]]:
    """For each value of a column or an expression, a call that makes the sample of its people."""
    if is_expression(table, name):
        joined, from_reader = with_columns(table, samples, [], [name])
    else:
        joined, from_reader = with_columns(table, samples, [name])
    grouped, (labels, remarks) = joined.store(partial(_grouped, name), "Finding groups")
    if not 0 < len(labels) <= MAX_GROUPS:
        raise _not_categories(name, len(labels))
    # Counts from before the split describe all groups together, and must say so.
    notices = [
        replace(notice, message=f"Before the split by {name!r}: {notice.message}")
        for notice in (*samples.outline.notices, *from_reader)
    ]
    accepted = table.roles.accepted
    notices += vetted(worded(remarks), accepted)
    make = partial(_sample_of_group, grouped, notices, accepted)
    return {Group(value, name): partial(make, value) for value in sorted(labels, key=natural)}


def _not_categories(name: str, n_values: int) -> JaxcovError:
    return JaxcovError(
        f"Column {name!r} has {n_values:,} values{' or more' if n_values else ''}, and a panel can "
        f"be split into 1 to {MAX_GROUPS:,} groups. Split by a column of categories."
    )


def _grouped(name: str, joined: JoinedBlock) -> tuple[_GroupedBlock, tuple[set[str], list[Remark]]]:
    """Find each person's group. Also returns the block's labels, and remarks on them."""
    sample, block = joined
    codes, labels = encode(block.columns[name])
    if len(labels) > MAX_GROUPS:
        raise _not_categories(name, len(labels))
    observed = sample.observed
    by_wave = np.full(observed.shape, -1, np.int32)
    by_wave[observed] = codes
    ids = sample.histories.ids
    # `checked` adds to a refusal that its count is that of one block.
    group = block.checked(lambda _: constant_codes(by_wave, observed, ids, labels, name, "group"))
    texts = [label(value) for value in labels]
    remarks = [similar_categories(labels, name), Remark(partial(_lacking, name), (group < 0).sum())]
    return _GroupedBlock(sample, group, texts), (set(texts), remarks)


def _lacking(name: str, n_people: int) -> list[Notice]:
    if not n_people:
        return []
    message = f"People with no {name!r} are in no group: {n_people:,} of them."
    return [Notice("dropped", message, warning=False)]


def _sample_of_group(
    grouped: Blocks[_GroupedBlock], notices: list[Notice], accepted: frozenset[str], value: str
) -> Samples:
    blocks, census = grouped.store(partial(_members, value), "Splitting")
    return settle(blocks, census, notices, accepted)


def _members(value: str, block: _GroupedBlock) -> tuple[TableSample | None, Census | None]:
    if value not in block.labels:
        return None, None
    is_member = block.group == block.labels.index(value)
    kept = block.sample.keeping(block.sample.observed & is_member[:, None])
    return kept, census_of(kept)
