"""The variance of earnings, split into the model's parts, with standard errors and bands."""

from collections.abc import Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.inference.delta import Band, Linearization, functions_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.parts import Parts
from jaxcov.inference.uncertainty import interval_source, parameter_draws
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import number_rows
from jaxcov.moments.pools import ends
from jaxcov.runtime import compiling
from jaxcov.runtime.precision import in_float64
from jaxcov.solve.conditions import Condition

CLOCKS = ("time", "experience")
NO_BANDS = "not computed"
_MOST_DRAWS = 4000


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
    """A row for each variable, cohort, length of change and date."""
    require_choice("clock", by, CLOCKS)
    if experience is not None and by != "time":
        raise JaxcovError('A decomposition at one experience runs over time. Use by="time".')
    moments, chosen = findings.dates, Parts.of(findings, experience, hold)
    pools, scheme = chosen.pools, moments.scheme
    (variables, groups, dates, spans), row = number_rows(
        chosen.variable,
        moments.index.group[pools.moment] * (experience is None),
        pools.s - pools.entry * (by == "experience"),
        pools.s - ends(pools.s, scheme)[-1],
    )
    weight = chosen.weight / np.bincount(row, chosen.weight)[row]
    table = {"group": moments.group_labels(groups) if experience is None else "all"}
    table[by] = dates if by == "experience" else moments.period_labels(dates)
    table |= moments.variable_labels(variable=variables) | ({"span": spans} if spans.any() else {})

    base = None
    if since is not None:
        base = _base_rows(np.array(table[by]), since, variables, groups, spans)
    labels = list(dict.fromkeys(chosen.bound.parts))
    members = np.array([*labels])[:, None] == np.array(chosen.bound.parts)
    columns = Columns(
        chosen.bound.kernel, chosen.cell_map, 1.0 * members, weight, row, base, len(dates)
    )
    measured = (by == "experience") == (scheme.by == "experience") or scheme.by == "entry"
    if measured and experience is None and isinstance(moments, CovarianceSet):
        table["actual"] = np.asarray(columns.net(columns.pooled(moments.values[pools.moment])))

    line, draws = _evaluated(findings, chosen.bound, columns)
    limits = _limits(findings, len(labels), since is not None)
    band = Band(limits.repeat(len(dates), axis=0), most_work)
    to_hold = partial(_InOtherCoordinates.of, columns, chosen.bound)
    rows = functions_table(findings, [""] * len(line.values), line, draws, level, to_hold, band)
    if base is not None:  # the date itself differs by exactly 0
        rows.loc[np.resize(base == np.arange(len(base)), len(rows)), ["lower", "upper"]] = 0
    names = ["total", *labels, *(f"{label}_share" for label in labels)]
    found = rows[["estimate", "std_error", "lower", "upper"]].to_numpy().reshape(len(names), -1, 4)
    for name, own in zip(names, found, strict=True):
        table |= {name: own[:, 0], f"{name}_se": own[:, 1]}
    for name, own in zip(names, found, strict=True):
        table |= {f"{name}_lower": own[:, 2], f"{name}_upper": own[:, 3]}
    lacking = findings.is_scored and rows["lower"].isna().all()
    return pd.DataFrame(table | {"bands": NO_BANDS if lacking else interval_source(findings)})


def _limits(findings: Findings, n_parts: int, is_change: bool) -> Float[np.ndarray, "columns 2"]:
    """Of the total, the parts and the shares. Only a random process has variances of 0 or more."""
    limits = np.array([[0, np.inf]] * (1 + n_parts) + [[0, 1]] * n_parts)
    test = findings.scores and findings.scores.test
    is_process = test and test.bound.admissible
    return limits if is_process and not is_change else np.tile([-np.inf, np.inf], (len(limits), 1))


class Columns(Condition):
    """The total, each part and each part's share, in turn, with a value for each row."""

    kernel: Kernel
    cell_map: CellMap  # to the variance in each pool
    members: Float[AnyArray, "parts terms"]
    weight: Float[AnyArray, " pools"]  # in its row
    row: Int[AnyArray, " pools"]
    base: Int[AnyArray, " rows"]  # the row that each is net of, or -1; None if there are none
    n_rows: int = eqx.field(static=True)

    def __call__(self, x: jax.Array) -> jax.Array:
        parts = self.pooled(self.members @ self.kernel.parts(x, self.cell_map))
        total = parts.sum(axis=0, keepdims=True)
        return self.net(jnp.vstack([total, parts, parts / total])).ravel()

    def pooled(self, by_pool: AnyArray) -> jax.Array:
        return jax.ops.segment_sum((by_pool * self.weight).T, self.row, self.n_rows).T

    def net(self, rows: jax.Array) -> jax.Array:
        if self.base is None:
            return rows
        return jnp.where(self.base < 0, jnp.nan, rows - rows[..., self.base])


class _InOtherCoordinates(Condition):
    """A counterfactual has fewer parameters than the fit, and may not square the same loadings."""

    columns: Columns
    position: Int[AnyArray, " k"]
    squares: Bool[AnyArray, " k"]
    roots: Bool[AnyArray, " k"]

    @classmethod
    def of(cls, columns: Columns, own: BoundModel, fitted: BoundModel) -> "_InOtherCoordinates":
        position = np.array([fitted.names.index(name) for name in own.names], int)
        was_squared = fitted.squared[position]
        return cls(columns, position, own.squared & ~was_squared, was_squared & ~own.squared)

    def __call__(self, x: jax.Array) -> jax.Array:
        own = x[self.position]
        roots = jnp.sqrt(jnp.where(self.roots, own, 1))
        return self.columns(jnp.where(self.squares, own**2, jnp.where(self.roots, roots, own)))


def _base_rows(labels: np.ndarray, since: int | str, *kinds: np.ndarray) -> np.ndarray:
    """For each row, that of its kind at the date `since`, or -1."""
    require_choice("variance at", str(since), dict.fromkeys(map(str, labels)))
    kind, base = number_rows(*kinds)[1], np.full(len(labels), -1)
    (rows,) = np.nonzero(labels.astype(str) == str(since))
    base[kind[rows]] = rows
    return base[kind]


def _evaluated(
    findings: Findings, bound: BoundModel, columns: Columns
) -> tuple[Linearization, np.ndarray | None]:
    """Values with their derivatives by the listed parameters, and their draws."""
    x = bound.coordinates(findings.params)
    slopes, values = _with_slopes(columns, x)
    chain = np.where(bound.squared, 2 * bound.to_parameters(x), 1.0)
    to_listed = (np.array(bound.names)[:, None] == np.array(list(findings.params))) * chain[:, None]
    if (draws := parameter_draws(findings)) is not None:
        some = draws[:: -(-len(draws) // _MOST_DRAWS)]
        free = some[:, [bound.listed.index(name) for name in bound.names]]
        draws = np.asarray(_at_draws(columns, bound.to_coordinates(free)))
    gradient = np.where(np.isnan(values)[:, None], np.nan, slopes) @ to_listed
    return Linearization(np.asarray(values), gradient), draws


@compiling.kernel
def _with_slopes(columns: Columns, x: AnyArray) -> tuple[jax.Array, jax.Array]:
    return jax.jacfwd(lambda at: (columns(at),) * 2, has_aux=True)(x)


@compiling.kernel
def _at_draws(columns: Columns, draws: AnyArray) -> jax.Array:
    return jax.lax.map(columns.__call__, draws)
