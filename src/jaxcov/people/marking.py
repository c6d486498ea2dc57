"""Further columns that travel with a panel's histories, as whole numbers in the shape of `y`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.census import Samples
from jaxcov.people.frames import BlockedTable
from jaxcov.people.histories import People
from jaxcov.people.joining import JoinedBlock, is_expression, with_whole_columns
from jaxcov.people.sample import TableSample
from jaxcov.tables.blocks import Labels, Remark, n_true, worded
from jaxcov.tables.columns import encode, label, natural
from jaxcov.tables.similar import similar_categories

MOST_LABELS = 1000
_LARGEST_CODE = 2**31 - 1

Codes = Int[np.ndarray, "people columns"]  # -1 where the value is missing, or there is no row


class Mark(NamedTuple):
    """A column or an expression, and how its values are coded.

    A category is coded by its position among the panel's labels. An identity, such as an
    employer's, has too many values to list, and is coded by a hash. A gap is 1 in the rows that
    have no `y` and meet a condition.
    """

    text: str
    kind: Literal["category", "identity", "gap"]


class MarkedPeople(NamedTuple):
    """People whose `Histories.marks` have the codes."""

    people: People
    labels: dict[Mark, tuple[str, ...]]  # of each category, in order
    n_coded: dict[Mark, int]  # cells with a value, or for a gap, with a 1
    n_missing: dict[Mark, int]  # observations, and other rows, with no value
    notices: list[Notice]


class _BlockMarks(NamedTuple):
    codes: dict[Mark, Codes]
    labels: dict[Mark, list[str]]  # the block's own


class _MarkCounts(NamedTuple):
    """It adds over blocks."""

    labels: dict[Mark, set[str]]
    n_coded: dict[Mark, int]
    n_missing: dict[Mark, int]
    remarks: list[Remark]


def with_marks(table: BlockedTable, samples: Samples, marks: Sequence[Mark]) -> MarkedPeople:
    """Read these columns and expressions, in one pass, for all of a panel's rows."""
    texts = dict.fromkeys(mark.text for mark in marks)
    expressions = [text for text in texts if is_expression(table, text)]
    names = [text for text in texts if text not in expressions]
    with samples.blocks.cleared_on_error():
        joined, notices = with_whole_columns(table, samples, names, expressions)
        coded, counts = joined.store(partial(_coded, marks), "Finding groups")
    for mark, own in counts.labels.items():
        _require_few(mark, len(own))
    labels = {mark: tuple(sorted(own, key=natural)) for mark, own in counts.labels.items()}
    notices += vetted(worded(counts.remarks), table.roles.accepted)
    blocks = samples.blocks.beside(coded).then(partial(_marked, labels))
    people = replace(samples, blocks=blocks).people
    return MarkedPeople(people, labels, counts.n_coded, counts.n_missing, notices)


def _coded(marks: Sequence[Mark], joined: JoinedBlock) -> tuple[_BlockMarks, _MarkCounts]:
    sample, block = joined
    has_row = sample.rows >= 0
    found = _BlockMarks({}, {})
    counts = _MarkCounts({}, {}, {}, [])
    for mark in marks:
        column = block.columns[mark.text].take(sample.rows[has_row])
        codes = np.full(has_row.shape, -1, np.int32)
        position, values = encode(column)
        if mark.kind == "gap":
            codes[has_row] = np.append(_as_truth(mark, values), -1)[position]
            codes[(codes == 0) | sample.observed] = -1
        elif mark.kind == "identity":
            codes[has_row] = np.append(hashed(values), -1)[position]
        else:
            _require_few(mark, len(values))
            codes[has_row] = position
            found.labels[mark] = [label(value) for value in values]
            counts.labels[mark] = set(found.labels[mark])
            counts.remarks.append(similar_categories(values, mark.text))
        found.codes[mark] = codes
        counts.n_coded[mark] = n_true(codes >= 0)
        counts.n_missing[mark] = n_true(position < 0)
    return found, counts


def hashed(labels: Labels) -> Int[np.ndarray, " labels"]:
    """A number for each label that is not negative, and is the same in every block."""
    texts = np.array([label(each) for each in labels.tolist()], object)
    return (pd.util.hash_array(texts, categorize=False) % _LARGEST_CODE).astype(np.int32)


def _as_truth(mark: Mark, values: Labels) -> Int[np.ndarray, " labels"]:
    texts = [label(value) for value in values[:3]]
    if not set(texts) <= {"0", "1", "False", "True"}:
        raise JaxcovError(f"{mark.text!r} is not a condition. Write one such as 'earnings == 0'.")
    return np.isin(texts, ["1", "True"]).astype(np.int32)


def _require_few(mark: Mark, n_labels: int) -> None:
    if n_labels > MOST_LABELS:
        raise JaxcovError(
            f"{mark.text!r} has more than {MOST_LABELS:,} values, which are too many for groups. "
            "Use a column of categories, or an expression such as 'age // 10 * 10'."
        )


def _marked(
    labels: dict[Mark, tuple[str, ...]], pair: tuple[TableSample, _BlockMarks]
) -> TableSample:
    """A block with its marks, whose categories are now numbered as the whole panel's."""
    sample, own = pair
    codes = dict(own.codes)
    for mark, in_block in own.labels.items():
        positions = pd.Index(labels[mark], dtype=object).get_indexer(in_block)
        codes[mark] = np.append(positions, -1).astype(np.int32)[codes[mark]]
    return replace(sample, histories=replace(sample.histories, marks=codes))
