"""Estimated facts as the rows of a table, each with the variable and the group that it is of."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.facts import disclosure
from jaxcov.facts.distributions import Distribution
from jaxcov.facts.fact_set import FactEstimates
from jaxcov.facts.intervals import interval_ends
from jaxcov.facts.persistence import SHARES, PersistenceEstimates
from jaxcov.facts.summary import VariableSummary

_DENSITY_BINS = 61
_DENSITY_DEVIATIONS = 6  # that the bins span on each side of the median
# The mean of these quantiles stands for the mean, which a `Distribution` does not keep.
_EVEN_SHARES = np.linspace(0.0005, 0.9995, 1000)


def fact_rows(
    summary: VariableSummary,
    found: FactEstimates,
    tail_indices: dict[str, Float[np.ndarray, " groups"]],
) -> pd.DataFrame:
    """Make a row for each group and fact. `tail_indices` are as in `interval_ends`."""
    assert found.cov is not None
    assert found.powers is not None
    group, fact = np.indices(found.values.shape).reshape(2, -1)
    std_errors = np.sqrt(np.diagonal(found.cov, axis1=1, axis2=2))
    lower, upper = interval_ends(
        found.names, found.values, std_errors, found.n, found.powers, tail_indices
    )
    return pd.DataFrame(
        {
            **_keys(summary, group),
            "fact": np.array(found.names)[fact],
            "value": found.values.ravel(),
            "std_error": std_errors.ravel(),
            "n": found.n.ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
        }
    )


def persistence_rows(summary: VariableSummary, found: PersistenceEstimates) -> pd.DataFrame:
    group, past, quantile = np.indices(found.values.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            **_keys(summary, group),
            "past_rank": SHARES[past],
            "quantile": SHARES[quantile],
            "value": found.values.ravel(),
            "std_error": found.std_errors.ravel(),
            "n": found.n[group],
        }
    )


def density_rows(
    summary: VariableSummary,
    group: int,
    changes: Distribution,
    variance: float,
    n: int,
    least: int | None,
) -> pd.DataFrame:
    """Make a row for each bin of one group's changes, with a normal's density beside theirs.

    With `least`, a bin that could rest on fewer people has no value.
    """
    deviations = np.linspace(-_DENSITY_DEVIATIONS, _DENSITY_DEVIATIONS, _DENSITY_BINS + 1)
    edges = changes.quantiles(np.array(0.5)) + variance**0.5 * deviations
    middle = (edges[1:] + edges[:-1]) / 2
    share = np.diff(changes.ranks(edges))
    mean = changes.quantiles(_EVEN_SHARES).mean()
    normal = np.exp(-((middle - mean) ** 2) / 2 / variance) / np.sqrt(2 * np.pi * variance)
    shown = share > 0
    if least is not None:
        # A bin has at least its share of the people. The tails come last, and are never shown.
        people = np.ceil(np.append(share, 1 - share.sum()) * n - 1e-6)[:, None]
        people[-1] = np.minimum(people[-1], least - 1)
        shown &= disclosure.releasable(people, least)[:-1]
    return pd.DataFrame(
        {
            **_keys(summary, np.full(len(share), group)),
            "change": middle,
            "normal": normal,
            "n": n,
            "value": np.where(shown, share / np.diff(edges), np.nan),
        }
    )


def _keys(
    summary: VariableSummary, group: Int[np.ndarray, " rows"]
) -> dict[str, str | Sequence[int | str]]:
    """Return the columns for the variable, if there are several, and for any grouping."""
    keys: dict[str, str | Sequence[int | str]] = {}
    variables = summary.outline.variables.names
    if len(variables) > 1:
        keys["variable"] = variables[summary.variable]
    if summary.by:
        keys[summary.by] = [summary.labels[number] for number in group]
    return keys
