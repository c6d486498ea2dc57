"""Targets that were published, or that `describe` wrote: a table of facts and their values."""

import re
from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing
from jaxcov.facts.intervals import RANGES
from jaxcov.facts.names import Fact, parsed
from jaxcov.tables.columns import find_column, fold, numbers, tidy
from jaxcov.tables.reading.formats import open_table
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.table import InputTable

_ERROR_HEADER = re.compile(r"s(t(andar)?d?)?e(rr(ors?)?)?|errors?")
# `describe` gives these too. They are about who is interviewed, and no model predicts them.
_OF_THE_SURVEY = ("retention", "leaver_rank", "leaver_spread")


def open_targets(source: Any, options: ReadOptions) -> InputTable:
    if isinstance(source, Mapping):
        source = pd.DataFrame({"fact": list(source), "value": list(source.values())})
    return open_table(source, options, ["fact", "value"])


class PublishedTargets(NamedTuple):
    facts: tuple[Fact, ...]
    values: Float[np.ndarray, " facts"]
    std_errors: Float[np.ndarray, " facts"]  # all NaN if there are none


def read_targets(source: Any, explains_gaps: bool) -> PublishedTargets:
    """From a mapping, or a file or frame with the columns fact, value and perhaps std_error."""
    frame = _rows(open_targets(source, ReadOptions()), explains_gaps)
    facts = parsed(frame["fact"])
    values = numbers(frame["value"])
    for fact, value in zip(facts, values, strict=True):
        _require_in_range(fact, value)
    errors = numbers(frame["std_error"]) if "std_error" in frame else np.full(len(facts), np.nan)
    if np.isnan(errors).all():
        usable = np.isfinite(values) & (values != 0)
        need = "other than 0, since its gap is relative"
    else:
        usable = np.isfinite(values) & (errors > 0)
        need = "and a positive error"
    if not usable.all():
        raise JaxcovError(f"The target {listing(compress(facts, ~usable))} needs a value {need}.")
    return PublishedTargets(facts, values, errors)


def _rows(table: InputTable, explains_gaps: bool) -> pd.DataFrame:
    positions = {name: table.position(name) for name in ("fact", "value")}
    letters = [re.sub(r"[\W_]", "", fold(column)) for column in table.columns]
    errors = [i for i, header in enumerate(letters) if _ERROR_HEADER.fullmatch(header)]
    if len(errors) > 1:
        headers = listing(repr(table.columns[i]) for i in errors)
        raise JaxcovError(f"{headers} could each hold the standard errors. Keep one.")
    if errors:
        positions["std_error"] = errors[0]
    frame = table.read_at(positions)[0].dropna(how="all")
    if frame["fact"].isna().any():
        raise JaxcovError(
            f"{table.name} has a value with no fact beside it. Name it, or remove it."
        )
    frame["fact"] = frame["fact"].map(tidy)
    for group in ("time", "experience", "cohort", "rank", "variable"):
        if find_column(group, table.columns) is not None and frame["fact"].duplicated().any():
            raise JaxcovError(
                f"{table.name} has facts by {group}. Describe the panel pooled and for one "
                "variable, or name each target's ages, as in var[h=0-4]."
            )
    if frame["fact"].isin(_OF_THE_SURVEY).any():  # all of `describe`'s table, not a choice from it
        gaps = frame["fact"].str.startswith("no_earnings") & (not explains_gaps)
        frame = frame[~frame["fact"].isin(_OF_THE_SURVEY) & ~gaps]
    return frame


def _require_in_range(fact: Fact, value: float) -> None:
    for stems, (low, high, kind) in RANGES.items():
        if re.fullmatch(stems, fact.stem) and (value < low or value > high):
            hint = " Divide it by 100 if it is in per cent." if high == 1 else ""
            raise JaxcovError(f"The target {fact} is {value:g}, but it is {kind}.{hint}")
