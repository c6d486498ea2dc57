"""The data's own facts, beside those of copies that are drawn from the fit."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from jaxcov.errors import require_count
from jaxcov.facts.description import Description, describe_people
from jaxcov.likelihood.nonlinear.copies import copies_of
from jaxcov.likelihood.nonlinear.refitter import GridRefitter
from jaxcov.runtime.precision import in_float64

# These describe who is observed, which the copies repeat unless the model explains it.
_OF_THE_PATTERN = ("retention", "leaver_", "no_earnings")


def facts_beside_fit(
    refitter: GridRefitter, lags: int | Iterable[int] | None, by: str | None, seed: int
) -> pd.DataFrame:
    data, copies = _both(refitter, lags, by, seed)
    table = _side_by_side(data.table(), copies.table(), ["fact"] if by is None else [by, "fact"])
    if refitter.likelihood.filter.process.absence is not None:
        return table
    return table[~table["fact"].str.startswith(_OF_THE_PATTERN)].reset_index(drop=True)


def persistence_beside_fit(refitter: GridRefitter, seed: int) -> pd.DataFrame:
    data, copies = _both(refitter, None, None, seed)
    return _side_by_side(data.persistence(), copies.persistence(), ["past_rank", "quantile"])


@in_float64
def _both(
    refitter: GridRefitter, lags: int | Iterable[int] | None, by: str | None, seed: int
) -> tuple[Description, Description]:
    require_count("The seed", seed, 0)
    data = describe_people(refitter.likelihood.people, lags, by)
    return data, replace(data, people=copies_of(refitter.likelihood, refitter.x, seed))


def _side_by_side(data: pd.DataFrame, copies: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    own = data[[*keys, "value", "std_error"]].rename(columns={"value": "data"})
    names = {"value": "fitted", "std_error": "simulation_error"}
    table = own.merge(copies[[*keys, *names]].rename(columns=names), how="left", on=keys)
    return table.assign(gap=table["fitted"] - table["data"])
