"""A fit's parameters in families, such as `p[1981]`, `p[1982]`, ..., with their intervals."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcov.inference.delta import Band, Linearization, functions_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.functions import OfParameters
from jaxcov.inference.uncertainty import interval_source, parameter_draws, parameter_table
from jaxcov.models.bound import BoundModel
from jaxcov.models.declaration import Declaration
from jaxcov.models.model import bind

_MEMBER = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Family:
    """`table` has a row for each label: estimate, lower and upper."""

    name: str
    along: str  # "time", "experience", "experience bin", "cohort" or "regime"
    table: pd.DataFrame
    source: str  # of the intervals


def split_name(name: str) -> tuple[str, str | None]:
    """`p[1981]` is the stem `p` and the label `1981`."""
    match = _MEMBER.fullmatch(name)
    return (match[1], match[2]) if match else (name, None)


def rebind(findings: Findings) -> BoundModel:
    """The model on the grid that it was fitted on."""
    cell_map, grid = findings.moments.cell_map, findings.moments.grid
    return bind(findings.fitted_model(), cell_map.cells, grid, constrained=False)


def loading_names(findings: Findings) -> set[str]:
    if findings.model is None:
        return set()
    slots = (slot for declaration in rebind(findings).declarations for slot in declaration.slots)
    return {slot.name for slot in slots if slot.kind == "loading"}


def every_value(bound: BoundModel, params: dict) -> dict:
    """`params`, and the tied and normalised parameters that a result does not list."""
    tied = {name: params[bound.names[column]] for name, column in bound.position.items()}
    for name, row in bound.sums.items():
        tied[name] = sum(
            (row[i] * params[bound.names[i]] for i in np.flatnonzero(row[:-1])), row[-1]
        )
    return dict(bound.constant) | tied | params


def families(findings: Findings, kind: str, level: float) -> list[Family]:
    """The loadings, or the variances that are not constant. `kind` is "loading" or "variance"."""
    bound, found, source = rebind(findings), [], interval_source(findings)
    for declaration in bound.declarations:
        for curve in declaration.curves if kind == "variance" else ():
            table = _combinations(findings, bound, curve.names, curve.basis, level)
            found.append(
                Family(curve.names[0], "experience", table.set_axis(curve.experience), source)
            )
        # Their labels may look like years.
        by_cohort = {v.stem for v in declaration.variations if v.is_loading and v.by_cohort}
        for stem, members in _members(declaration, kind).items():
            table = _combinations(findings, bound, tuple(members), np.eye(len(members)), level)
            along, labels = _along(list(members.values()), stem in by_cohort, bound)
            found.append(Family(stem, along, table.set_axis(labels), source))
    return found


def _members(declaration: Declaration, kind: str) -> dict[str, dict[str, str]]:
    """For each stem, its members' names and labels."""
    members: dict[str, dict[str, str]] = {}
    for slot in declaration.slots:
        stem, label = split_name(slot.name)
        if slot.kind == kind and label is not None:
            members.setdefault(stem, {})[slot.name] = label
    return members


def _along(labels: list[str], by_cohort: bool, bound: BoundModel) -> tuple[str, list[str]]:
    if by_cohort:
        return "cohort", labels
    for start, along in (("cohort=", "cohort"), ("h=", "experience bin")):
        if labels[0].startswith(start):
            return along, [label.removeprefix(start) for label in labels]
    calendar, waves = bound.grid.calendar, bound.grid.waves
    dates = {calendar.label(w) for w in waves} | {str(w // calendar.per_year) for w in waves}
    return "time" if set(labels) <= dates else "regime", labels


def _combinations(
    findings: Findings, bound: BoundModel, names: tuple[str, ...], weights: np.ndarray, level: float
) -> pd.DataFrame:
    """Estimates and intervals for `weights @ parameters`."""
    listed = list(findings.params)

    def combine(stack: np.ndarray) -> np.ndarray:
        values = every_value(bound, dict(zip(listed, stack.T, strict=True)))
        return np.column_stack([np.broadcast_to(values[n], len(stack)) for n in names]) @ weights.T

    (estimates,) = combine(np.array([[*findings.params.values()]]))
    gradient = (combine(np.eye(len(listed))) - combine(np.zeros((1, len(listed))))).T
    sampled = parameter_draws(findings)
    draws, line = None if sampled is None else combine(sampled), Linearization(estimates, gradient)
    free = [bound.names[bound.position[n]] if n in bound.position else n for n in names]
    if np.array_equal(weights, np.eye(len(names))) and not set(names) & set(bound.sums):
        table = parameter_table(findings, level).reindex(free).assign(estimate=estimates)
    else:
        to_hold = partial(OfParameters.of, partial(_combined, bound, names, weights))
        labels = [""] * len(weights)
        table = functions_table(findings, labels, line, draws, level, to_hold, Band())
    # What is normalised or fixed is known exactly, so that a band closes there.
    known = ~gradient[:, [findings.flags.get(name) != "fixed" for name in listed]].any(axis=1)
    table.loc[known, "lower"] = table.loc[known, "upper"] = estimates[known]
    return table[["estimate", "lower", "upper"]]


def _combined(
    bound: BoundModel, names: tuple[str, ...], weights: np.ndarray, params: Mapping[str, Any]
) -> Any:
    values = every_value(bound, dict(params))
    return weights @ jnp.array([values[name] for name in names])
