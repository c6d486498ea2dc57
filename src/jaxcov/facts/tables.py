"""Estimated facts as the rows of a table, each with the variable and the group that it is of."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.facts.estimating import FactEstimates
from jaxcov.facts.inequality import Density
from jaxcov.facts.intervals import interval_ends
from jaxcov.facts.persistence import SHARES, PersistenceEstimates
from jaxcov.facts.summary import VariableSummary


def fact_rows(
    summary: VariableSummary,
    found: FactEstimates,
    tail_indices: dict[str, Float[np.ndarray, " groups"]],
) -> pd.DataFrame:
    """Make a row for each group and fact. `tail_indices` are as in `interval_ends`."""
    assert found.std_errors is not None
    assert found.powers is not None
    group, fact = np.indices(found.values.shape).reshape(2, -1)
    lower, upper = interval_ends(
        found.names, found.values, found.std_errors, found.n, found.powers, tail_indices
    )
    return pd.DataFrame(
        {
            **_keys(summary, group),
            "fact": np.array(found.names)[fact],
            "value": found.values.ravel(),
            "std_error": found.std_errors.ravel(),
            "n": _counts(summary, found.n).ravel(),
            "lower": lower.ravel(),
            "upper": upper.ravel(),
            **{name: table.ravel() for name, table in (found.checks or {}).items()},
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
            "n": _counts(summary, found.n[:, None])[group, 0],
        }
    )


def density_rows(summary: VariableSummary, density: Density, found: FactEstimates) -> pd.DataFrame:
    """Make a row for each group and bin, with a normal's density beside its own.

    `found` has the share of each bin, and then the mean and the variance.
    """
    table = fact_rows(summary, found.only(found.names[:-2]), {})
    table[["value", "std_error", "lower", "upper"]] /= density.width
    mean, variance = found.values[:, -2:].T[..., None]
    with np.errstate(all="ignore"):
        squared = (density.middles - mean) ** 2 / variance
        normal = np.exp(-squared / 2) / np.sqrt(2 * np.pi * variance)
    table["fact"] = np.tile(density.middles, summary.n_groups)
    return table.rename(columns={"fact": "at"}).assign(normal=normal.ravel())


def _counts(
    summary: VariableSummary, n: Int[np.ndarray, "groups facts"]
) -> Int[np.ndarray, "groups facts"]:
    """Those who lack a grouping's value count as nobody, so that their rows are never shown."""
    return n * summary.is_labelled[:, None]


def _keys(summary: VariableSummary, group: Int[np.ndarray, " rows"]) -> dict[str, object]:
    """Return the columns for the variable, if there are several, and for each grouping."""
    keys: dict[str, object] = {}
    variables = summary.outline.variables.names
    if len(variables) > 1:
        keys["variable"] = variables[summary.variable]
    places = np.unravel_index(group, summary.shape) if summary.shape else ()
    for axis, labels, place in zip(summary.axes, summary.labels, places, strict=True):
        # A stand-in for the label that is never shown lets whole numbers keep their type.
        shown = pd.Index([label for label in labels if label is not None])
        keys[axis.name] = shown[np.minimum(place, len(shown) - 1)]
    return keys
