"""Targets that were published, or that `describe` wrote: a table of facts and their values."""

import re
from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing
from jaxcov.facts.intervals import RANGES
from jaxcov.facts.names import Fact
from jaxcov.facts.own_moments import OwnMoment
from jaxcov.facts.target_names import NamedTarget, parsed
from jaxcov.tables.columns import find_column, fold, numbers, tidy
from jaxcov.tables.reading.formats import open_table
from jaxcov.tables.reading.options import ReadOptions
from jaxcov.tables.reading.table import InputTable

# The headers of standard errors, such as se, stderr or Standard Errors, as bare letters.
_ERROR_HEADER = re.compile(r"s(t(andar)?d?)?e(rr(ors?)?)?|errors?")
# `describe` gives these too. They are about who is interviewed, and no model predicts them.
_OF_THE_SURVEY = ("retention", "leaver_rank", "leaver_spread")
# A fact with the same range as each kind of moment that has one.
_STEM_OF_KIND = {"var": "var", "corr": "rank_corr", "kurt": "kurt_change"}


def open_targets(source: object, options: ReadOptions) -> InputTable:
    """Open a file or a frame of targets, or a mapping from facts to values, as a table."""
    if isinstance(source, Mapping):
        if any(map(callable, source)):
            raise JaxcovError("A function is taken of a panel's histories. Give the panel.")
        source = pd.DataFrame({"fact": list(source), "value": list(source.values())})
    return open_table(source, options, ["fact", "value"])


class PublishedTargets(NamedTuple):
    """The facts that a fit is to match, with no panel behind them."""

    facts: tuple[Fact | OwnMoment, ...]
    values: Float[np.ndarray, " facts"]
    std_errors: Float[np.ndarray, " facts"]  # all NaN if there are none


def read_targets(source: object, explains_gaps: bool) -> PublishedTargets:
    """Read targets from a mapping, or from a table with fact, value and perhaps std_error.

    `explains_gaps` says whether the model predicts periods with no earnings.
    """
    frame = _rows(open_targets(source, ReadOptions()), explains_gaps)
    facts = tuple(map(_publishable, parsed(frame["fact"])))
    values = numbers(frame["value"])
    for fact, value in zip(facts, values, strict=True):
        _require_in_range(fact, value)
    std_errors = np.full(len(facts), np.nan)
    if "std_error" in frame:
        std_errors = numbers(frame["std_error"])
    if np.isnan(std_errors).all():
        usable = np.isfinite(values) & (values != 0)
        need = "other than 0, since its gap is relative"
    else:
        usable = np.isfinite(values) & (std_errors > 0)
        need = "and a positive standard error"
    if not usable.all():
        raise JaxcovError(f"The target {listing(compress(facts, ~usable))} needs a value {need}.")
    return PublishedTargets(facts, values, std_errors)


def _publishable(target: NamedTarget) -> Fact | OwnMoment:
    """Refuse a target that has no meaning in one cohort with no calendar."""
    if isinstance(target, Fact):
        return target
    if isinstance(target, OwnMoment) and not (target.group.dates or target.group.cohort):
        return target
    raise JaxcovError(
        f"The target {target} needs a panel. Published targets are of one cohort from its entry, "
        "so they take ages, as in var[h=0-4], but no dates, cohorts or functions."
    )


def _rows(table: InputTable, explains_gaps: bool) -> pd.DataFrame:
    """Read the rows that are targets, under the names fact, value and perhaps std_error."""
    positions = {name: table.position(name) for name in ("fact", "value")}
    of_std_errors = _std_error_position(table)
    if of_std_errors is not None:
        positions["std_error"] = of_std_errors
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
        is_left_out = frame["fact"].isin(_OF_THE_SURVEY)
        if not explains_gaps:
            is_left_out |= frame["fact"].str.startswith("no_earnings")
        frame = frame[~is_left_out]
    return frame


def _std_error_position(table: InputTable) -> int | None:
    """Find the column of standard errors, if there is one."""
    letters = [re.sub(r"[\W_]", "", fold(column)) for column in table.columns]
    candidates = [i for i, header in enumerate(letters) if _ERROR_HEADER.fullmatch(header)]
    if len(candidates) > 1:
        headers = listing(repr(table.columns[i]) for i in candidates)
        raise JaxcovError(f"{headers} could each hold the standard errors. Keep one.")
    return candidates[0] if candidates else None


def _require_in_range(fact: Fact | OwnMoment, value: float) -> None:
    stem = fact.stem if isinstance(fact, Fact) else _STEM_OF_KIND.get(fact.kind, "")
    for stems, (low, high, kind) in RANGES.items():
        if re.fullmatch(stems, stem) and (value < low or value > high):
            hint = " Divide it by 100 if it is in per cent." if high == 1 else ""
            raise JaxcovError(f"The target {fact} is {value:g}, but it is {kind}.{hint}")
