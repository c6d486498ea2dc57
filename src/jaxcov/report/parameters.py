"""A fit's parameters in families, such as `p[1981]`, `p[1982]`, ..., with their intervals."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxcov.inference.delta import Band, Linearization, functions_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.functions import OfParameters
from jaxcov.inference.uncertainty import interval_source, parameter_draws, parameter_table
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Declaration
from jaxcov.models.model import bind_for_names
from jaxcov.runtime.arrays import AnyArray

_MEMBER = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)


@dataclass(frozen=True, eq=False)
class ParameterPath:
    """How a loading or a variance changes along time, experience, cohorts or regimes."""

    name: str
    along: str  # "time", "experience", "experience bin", "cohort" or "regime"
    table: pd.DataFrame  # estimate, lower and upper, with a row for each label
    source: str  # of the confidence intervals


def split_name(name: str) -> tuple[str, str | None]:
    """Split `p[1981]` into the stem `p` and the label `1981`. A plain name has no label."""
    match = _MEMBER.fullmatch(name)
    if match is None:
        return name, None
    return match[1], match[2]


def stem_of(name: str) -> str:
    stem, _ = split_name(name)
    return stem


def rebind(findings: Findings) -> BoundModel:
    """The model on the grid that it was fitted on."""
    return bind_for_names(findings.fitted_model(), findings.dates)


def loading_names(findings: Findings) -> set[str]:
    """The names of the parameters that are loadings. There are none if the model is unknown."""
    if findings.model is None:
        return set()
    names = set()
    for declaration in rebind(findings).declarations:
        names |= {slot.name for slot in declaration.slots if slot.kind == "loading"}
    return names


def every_value(bound: BoundModel, params: Mapping[str, AnyArray]) -> dict[str, AnyArray]:
    """`params`, and the tied and normalised parameters that a result does not list."""
    values: dict[str, AnyArray] = dict(bound.constant)
    for name, column in bound.position.items():
        values[name] = params[bound.names[column]]
    for name, row in bound.sums.items():
        # A linear tie has a weight for each free parameter, and then a constant.
        total = row[-1]
        for free in np.flatnonzero(row[:-1]):
            total = total + row[free] * params[bound.names[free]]
        values[name] = total
    if bound.formulas:
        given = [params[name] for name in bound.names]
        xp = jnp if any(isinstance(value, Array) for value in given) else np
        x = bound.to_coordinates(xp.stack(given, axis=-1), xp)
        results = bound.formula_map.at(x, xp)
        values |= {name: results[..., i] for i, name in enumerate(bound.formulas)}
    values.update(params)
    return values


def gradients_of(
    bound: BoundModel, params: Mapping[str, float], names: Sequence[str]
) -> Float[np.ndarray, "names params"]:
    """The derivatives of any slots, tied ones too, by each of a result's parameters."""
    by_free, by_formulas, _ = np.split(bound.affine(names), [len(bound.free), -1], axis=1)
    if bound.formulas:
        x = bound.to_coordinates(np.array([params[name] for name in bound.names]))
        # A formula reads no coordinate that is a square, so these are by the parameters too.
        _, gradients = bound.formula_map.linearized(x, np)
        read = by_formulas.any(axis=0)
        by_free = by_free + by_formulas[:, read] @ gradients[read]
    return by_free @ (np.array(bound.names)[:, None] == np.array(list(params)))


def families(findings: Findings, kind: str, level: float) -> list[ParameterPath]:
    """The loadings, or the variances that are not constant. `kind` is "loading" or "variance"."""
    bound = rebind(findings)
    source = interval_source(findings)
    paths = []
    for declaration in bound.declarations:
        if kind == "variance":
            for curve in declaration.curves:
                table = _combinations(findings, bound, curve.names, curve.basis, level)
                table = table.set_axis(curve.experience)
                paths.append(ParameterPath(curve.names[0], "experience", table, source))
        # The labels of loadings by cohort may look like years.
        by_cohort = {
            variation.stem
            for variation in declaration.variations
            if variation.is_loading and variation.by_cohort
        }
        for stem, members in _members(declaration, kind).items():
            table = _combinations(findings, bound, tuple(members), np.eye(len(members)), level)
            along, labels = _along(list(members.values()), stem in by_cohort, bound)
            paths.append(ParameterPath(stem, along, table.set_axis(labels), source))
    return paths


def _members(declaration: Declaration, kind: str) -> dict[str, dict[str, str]]:
    """For each stem of this `kind`, its members' labels by their names."""
    members: dict[str, dict[str, str]] = {}
    for slot in declaration.slots:
        stem, label = split_name(slot.name)
        if slot.kind == kind and label is not None:
            members.setdefault(stem, {})[slot.name] = label
    return members


def _along(labels: list[str], by_cohort: bool, bound: BoundModel) -> tuple[str, list[str]]:
    """What a family with these labels changes along, and the labels as an axis shows them."""
    if by_cohort:
        return "cohort", labels
    for prefix, along in (("cohort=", "cohort"), ("h=", "experience bin")):
        if labels[0].startswith(prefix):
            return along, [label.removeprefix(prefix) for label in labels]
    calendar = bound.grid.calendar
    periods = {calendar.label(wave) for wave in bound.grid.waves}
    years = {str(wave // calendar.per_year) for wave in bound.grid.waves}
    if set(labels) <= periods | years:
        return "time", labels
    return "regime", labels


def _combinations(
    findings: Findings,
    bound: BoundModel,
    names: tuple[str, ...],
    weights: Float[np.ndarray, "combinations names"],
    level: float,
) -> pd.DataFrame:
    """Estimates and confidence intervals for `weights` times the parameters with these `names`."""
    listed = list(findings.params)

    def combine(points: Float[np.ndarray, "n listed"]) -> Float[np.ndarray, "n combinations"]:
        values = every_value(bound, dict(zip(listed, points.T, strict=True)))
        columns = [np.broadcast_to(values[name], len(points)) for name in names]
        return np.column_stack(columns) @ weights.T

    (estimates,) = combine(np.array([list(findings.params.values())]))
    jacobian = weights @ gradients_of(bound, findings.params, names)

    are_parameters = np.array_equal(weights, np.eye(len(names)))
    if are_parameters and set(names).isdisjoint(bound.expressions):
        # A parameter that is tied to another has that one's interval.
        rows = [bound.names[bound.position[n]] if n in bound.position else n for n in names]
        table = parameter_table(findings, level).reindex(rows).assign(estimate=estimates)
    else:
        sampled = parameter_draws(findings)
        draws = None if sampled is None else combine(sampled)
        linearization = Linearization(estimates, jacobian)
        to_hold = partial(OfParameters.of, partial(_combined, bound, names, weights))
        labels = [""] * len(weights)
        table = functions_table(findings, labels, linearization, draws, level, to_hold, Band())

    # What is normalised or fixed is known exactly, so that a band closes there.
    is_estimated = [findings.flags.get(name) != "fixed" for name in listed]
    is_known = ~jacobian[:, is_estimated].any(axis=1)
    table.loc[is_known, "lower"] = estimates[is_known]
    table.loc[is_known, "upper"] = estimates[is_known]
    return table[["estimate", "lower", "upper"]]


def _combined(
    bound: BoundModel,
    names: tuple[str, ...],
    weights: Float[np.ndarray, "combinations names"],
    params: Mapping[str, Array],
) -> Float[AnyArray, " combinations"]:
    """The same combinations in JAX, for a score test to hold at trial values."""
    values = every_value(bound, params)
    return weights @ jnp.array([values[name] for name in names])
