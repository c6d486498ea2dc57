"""The variance of earnings, split into the model's parts, with standard errors and bands."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.inference.delta import Band, Linearization, functions_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.parts import Parts
from jaxcov.inference.uncertainty import interval_source, parameter_draws
from jaxcov.models.bound import BoundModel
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.pools import ends
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

CLOCKS = ("time", "experience")
NO_BANDS = "not computed"
_MOST_DRAWS = 4000  # more are thinned evenly, since each needs the model at every date


@in_float64
def decompose(
    findings: Findings,
    by: str,
    level: float = 0.95,
    *,
    experience: int | None = None,
    hold: Mapping[str, float | str] | None = None,
    since: int | str | None = None,
    most_work: float = np.inf,
) -> pd.DataFrame:
    """Tabulate the variance, with a row for each variable, cohort, length of change and date.

    `experience` follows people of that experience through time, `hold` keeps some parameters at
    other values, and `since` gives changes from that date. `most_work` is as in `Band`.
    """
    require_choice("clock", by, CLOCKS)
    if experience is not None and by != "time":
        raise JaxcovError('A decomposition at one experience runs over time. Use by="time".')
    moments = findings.dates
    scheme = moments.scheme
    parts = Parts.of(findings, experience, hold)
    pools = parts.pools

    # Pools that agree in all four keys make up one row.
    pool_groups = moments.index.group[pools.moment]
    if experience is not None:
        pool_groups = np.zeros_like(pool_groups)
    pool_dates = pools.s - pools.own_entry(0) if by == "experience" else pools.s
    pool_spans = pools.s - ends(pools.s, scheme)[-1]
    keys, row = number_rows(parts.variable, pool_groups, pool_dates, pool_spans)
    variables, groups, dates, spans = keys
    n_rows = len(dates)
    weight = parts.weight / np.bincount(row, parts.weight)[row]

    table = {"group": moments.group_labels(groups) if experience is None else "all"}
    table[by] = dates if by == "experience" else moments.period_labels(dates)
    table |= moments.variable_labels(variable=variables)
    if spans.any():
        table |= {"span": spans}

    base = None
    if since is not None:
        base = _base_rows(np.array(table[by]), since, variables, groups, spans)
    labels = list(dict.fromkeys(parts.bound.parts))
    is_member = np.array(labels)[:, None] == np.array(parts.bound.parts)
    members = is_member.astype(float)
    columns = Columns(parts.bound.kernel, parts.cell_map, members, weight, row, base, n_rows)

    is_same_clock = (by == "experience") == (scheme.by == "experience")
    is_measured = is_same_clock or scheme.by == "entry"
    if is_measured and experience is None and isinstance(moments, CovarianceSet):
        actual = columns.pooled(moments.values[pools.moment])
        table["actual"] = np.asarray(columns.net(actual))

    limits = _limits(findings, len(labels), is_change=since is not None)
    band = Band(limits.repeat(n_rows, axis=0), most_work)
    entries = _entries_table(findings, parts.bound, columns, level, band)
    names = ["total", *labels, *(f"{label}_share" for label in labels)]
    table |= _named_columns(entries, names)
    lacks_bands = findings.is_scored and entries["lower"].isna().all()
    table |= {"bands": NO_BANDS if lacks_bands else interval_source(findings)}
    return pd.DataFrame(table)


class Columns(Condition):
    """The numbers in a decomposition's table, as one function of the solver's coordinates.

    In this form they can be differentiated, evaluated at draws, and held at trial values for score
    intervals. The entries are the total, each part and each part's share, in turn, with a value for
    each row of the table.
    """

    kernel: Kernel
    cell_map: CellMap  # to the variance in each pool
    members: Float[AnyArray, "parts terms"]  # 1 where a term belongs to a part
    weight: Float[AnyArray, " pools"]  # of each pool in its row
    row: Int[AnyArray, " pools"]
    base: Int[AnyArray, " rows"]  # the row that each is net of, or -1; None if there are none
    n_rows: int = eqx.field(static=True)

    def __call__(self, x: Float[jax.Array, " k"]) -> Float[jax.Array, " entries"]:
        by_term = self.kernel.parts(x, self.cell_map)
        parts = self.pooled(self.members @ by_term)
        total = parts.sum(axis=0, keepdims=True)
        shares = parts / total
        return self.net(jnp.vstack([total, parts, shares])).ravel()

    def pooled(self, by_pool: Float[AnyArray, "*stack pools"]) -> Float[jax.Array, "*stack rows"]:
        """Take the weighted mean over the pools in each row."""
        weighted = by_pool * self.weight
        return jax.ops.segment_sum(weighted.T, self.row, self.n_rows).T

    def net(self, rows: Float[jax.Array, "*stack rows"]) -> Float[jax.Array, "*stack rows"]:
        """Subtract from each row its base row, if changes were asked for."""
        if self.base is None:
            return rows
        return jnp.where(self.base < 0, jnp.nan, rows - rows[..., self.base])


class _InOtherCoordinates(Condition):
    """The columns as a function of the fit's coordinates, which may not be their own.

    A counterfactual has fewer parameters than the fit, and may not square the same loadings.
    """

    columns: Columns
    position: Int[AnyArray, " own"]  # of each of their coordinates among the fit's
    squares: Bool[AnyArray, " own"]  # marks those that only the columns square
    roots: Bool[AnyArray, " own"]  # marks those that only the fit squares

    @classmethod
    def of(cls, columns: Columns, own: BoundModel, fitted: BoundModel) -> "_InOtherCoordinates":
        position = np.array([fitted.names.index(name) for name in own.names], int)
        was_squared = fitted.squared[position]
        return cls(columns, position, own.squared & ~was_squared, was_squared & ~own.squared)

    def __call__(self, x: Float[jax.Array, " k"]) -> Float[jax.Array, " entries"]:
        chosen = x[self.position]
        # The 1 keeps the derivative finite where the root is not wanted.
        roots = jnp.sqrt(jnp.where(self.roots, chosen, 1))
        rooted = jnp.where(self.roots, roots, chosen)
        return self.columns(jnp.where(self.squares, chosen**2, rooted))


def _base_rows(
    labels: Shaped[np.ndarray, " rows"], since: int | str, *kinds: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Find, for each row, the row of its kind at the date `since`. It is -1 if there is none."""
    require_choice("variance at", str(since), dict.fromkeys(map(str, labels)))
    _, kind = number_rows(*kinds)
    at_date = np.flatnonzero(labels.astype(str) == str(since))
    base_of_kind = np.full(len(labels), -1)
    base_of_kind[kind[at_date]] = at_date
    return base_of_kind[kind]


def _limits(findings: Findings, n_parts: int, is_change: bool) -> Float[np.ndarray, "columns 2"]:
    """Give the least and the most that the total, the parts and the shares can be.

    Only a random process is sure to have variances of 0 or more.
    """
    refitter = None if findings.scores is None else findings.scores.test
    is_process = refitter is not None and refitter.bound.admissible
    if is_change or not is_process:
        return np.tile([-np.inf, np.inf], (1 + 2 * n_parts, 1))
    of_variances = np.tile([0.0, np.inf], (1 + n_parts, 1))
    of_shares = np.tile([0.0, 1.0], (n_parts, 1))
    return np.vstack([of_variances, of_shares])


def _entries_table(
    findings: Findings, bound: BoundModel, columns: Columns, level: float, band: Band
) -> pd.DataFrame:
    """Give each entry of `columns` a row, with its estimate, standard error and interval."""
    line = _linearized(findings, bound, columns)
    draws = _draws(findings, bound, columns)
    to_hold = partial(_InOtherCoordinates.of, columns, bound)
    unnamed = [""] * len(line.values)
    entries = functions_table(findings, unnamed, line, draws, level, to_hold, band)
    if columns.base is not None:
        # The base date differs from itself by exactly 0.
        is_base = columns.base == np.arange(columns.n_rows)
        entries.loc[np.resize(is_base, len(entries)), ["lower", "upper"]] = 0
    return entries


def _named_columns(
    entries: pd.DataFrame, names: list[str]
) -> dict[str, Float[np.ndarray, " rows"]]:
    """Cut the entries into columns: estimates and standard errors first, then the bands."""
    numbers = entries[["estimate", "std_error", "lower", "upper"]].to_numpy()
    estimates = {}
    bands = {}
    for name, block in zip(names, numbers.reshape(len(names), -1, 4), strict=True):
        estimate, std_error, lower, upper = block.T
        estimates[name] = estimate
        estimates[f"{name}_se"] = std_error
        bands[f"{name}_lower"] = lower
        bands[f"{name}_upper"] = upper
    return estimates | bands


def _linearized(findings: Findings, bound: BoundModel, columns: Columns) -> Linearization:
    """Give the entries at the estimate, and their derivatives by the listed parameters."""
    x = bound.coordinates(findings.params)
    jacobian, values = _with_slopes(columns, x)
    by_coordinates = np.where(np.isnan(values)[:, None], np.nan, jacobian)
    # A coordinate is its parameter, or the square of it.
    chain_rule = np.where(bound.squared, 2 * bound.to_parameters(x), 1.0)
    is_same_parameter = np.array(bound.names)[:, None] == np.array(list(findings.params))
    to_listed = is_same_parameter * chain_rule[:, None]
    return Linearization(np.asarray(values), by_coordinates @ to_listed)


def _draws(
    findings: Findings, bound: BoundModel, columns: Columns
) -> Float[np.ndarray, "draws entries"] | None:
    """Evaluate the entries at the draws of the parameters, if the fit has any."""
    draws = parameter_draws(findings)
    if draws is None:
        return None
    stride = math.ceil(len(draws) / _MOST_DRAWS)
    free = [bound.listed.index(name) for name in bound.names]
    coordinates = bound.to_coordinates(draws[::stride][:, free])
    return np.asarray(_at_draws(columns, coordinates))


@compiling.kernel
def _with_slopes(
    columns: Columns, x: Float[AnyArray, " k"]
) -> tuple[Float[jax.Array, "entries k"], Float[jax.Array, " entries"]]:
    """Give the entries' Jacobian and their values, in one pass."""

    def twice(at: Float[jax.Array, " k"]) -> tuple[jax.Array, jax.Array]:
        values = columns(at)
        return values, values

    return jax.jacfwd(twice, has_aux=True)(x)


@compiling.kernel
def _at_draws(
    columns: Columns, draws: Float[AnyArray, "draws k"]
) -> Float[jax.Array, "draws entries"]:
    return jax.lax.map(columns.__call__, draws)
