"""A model on one grid: which parameters are free, their limits, and the kernel that takes them.

The solver's coordinates, `x`, are the free parameters, except that a loading that enters only
squared is replaced by its square.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, Notice, listing, option, unknown
from jaxcov.models.cells import Grid
from jaxcov.models.cones import Cones
from jaxcov.models.declaration import Declaration
from jaxcov.models.kernel import Kernel
from jaxcov.models.parameters import Slot
from jaxcov.models.simulators import SimulatedTerm, no_covariance


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`matrix @ x >= floor`: polynomial variances at each experience in use, and linear ties."""

    matrix: np.ndarray
    floor: np.ndarray
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class BoundModel:
    kernel: Kernel
    grid: Grid
    declarations: tuple[Declaration, ...]
    free: tuple[Slot, ...]
    # For every slot's name: a position in `free`, a constant value, or weights on `x` and on a 1.
    position: Mapping[str, int]
    constant: Mapping[str, float]
    sums: Mapping[str, np.ndarray]
    sum_ranges: Mapping[str, tuple[float, float]]  # where the sums must stay
    fixed: tuple[str, ...]  # by the user, and so listed in results
    lower: np.ndarray
    upper: np.ndarray
    constrained: bool
    admissible: bool = False  # it is held to values that a random process can have
    cones: Cones | None = None  # what that adds to the bounds and inequalities

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(declaration.part for declaration in self.declarations)

    @property
    def description(self) -> tuple[str, ...]:
        return tuple(declaration.words for declaration in self.declarations)

    @property
    def names(self) -> list[str]:
        """Of the coordinates."""
        return [slot.name for slot in self.free]

    @cached_property
    def listed(self) -> list[str]:
        """Free and fixed parameters in the order of results: loadings come last."""
        wanted = {*self.names, *self.fixed}
        slots = [
            slot
            for declaration in self.declarations
            for slot in declaration.slots
            if slot.name in wanted
        ]
        ordered = sorted(slots, key=lambda slot: slot.kind == "loading")
        return list(dict.fromkeys(slot.name for slot in ordered))

    @cached_property
    def squared(self) -> np.ndarray:
        return np.array([slot.squared for slot in self.free], bool)

    @property
    def notices(self) -> list[Notice]:
        return [notice for declaration in self.declarations for notice in declaration.notices]

    @property
    def reads_reports(self) -> bool:
        return any(declaration.reads_reports for declaration in self.declarations)

    @property
    def code(self) -> str:
        """Tells what any components of the user's own compute."""
        return "".join(code for declaration in self.declarations for code in declaration.code)

    @property
    def has_simulators(self) -> bool:
        return any(declaration.simulator is not None for declaration in self.declarations)

    @property
    def has_covariances(self) -> bool:
        return not any(isinstance(term, SimulatedTerm) for term in self.kernel.terms)

    def require_covariances_suffice(self) -> None:
        for term in (term for term in self.kernel.terms if isinstance(term, SimulatedTerm)):
            raise no_covariance(term)
        if unseen := [slot.name for slot in self.free if slot.shapes_only]:
            raise JaxcovError(
                f"Covariances say nothing of {listing(unseen)}. Use {option('method', 'smm')}, or "
                "normal shocks."
            )

    def scales(self, variance: float) -> np.ndarray:
        """The size of a change that matters in each coordinate, given the variance of y."""
        return np.array([s.scale * (variance if s.in_variance_units else 1) for s in self.free])

    def to_parameters(self, x: Any, xp: Any = np) -> Any:
        """Free parameters from coordinates, along the last axis. `xp` is numpy or jax.numpy."""
        return xp.where(self.squared, xp.sqrt(xp.abs(xp.where(self.squared, x, 1))), x)

    def to_coordinates(self, parameters: Any, xp: Any = np) -> Any:
        return xp.where(self.squared, parameters * parameters, parameters)

    def values(self, x: np.ndarray) -> dict[str, Any]:
        """Every slot's value by name, tied and normalised ones too. `x` may be a stack."""
        free = self.to_parameters(x)
        found = {name: free[..., i] for name, i in self.position.items()}
        found |= {name: x @ row[:-1] + row[-1] for name, row in self.sums.items()}
        return found | {name: np.full(x.shape[:-1], v) for name, v in self.constant.items()}

    def affine(self, names: Sequence[str]) -> Float[np.ndarray, "names coordinates+1"]:
        """Slots as weights on the free parameters, and on a 1."""
        rows = np.zeros((len(names), len(self.free) + 1))
        for row, name in zip(rows, names, strict=True):
            if name in self.position:
                row[self.position[name]] = 1
            elif name in self.sums:
                row[:] = self.sums[name]
            else:
                row[-1] = self.constant[name]
        return rows

    def listed_values(self, x: np.ndarray) -> np.ndarray:
        """The `listed` parameters along the last axis."""
        values = self.values(x)
        return np.stack([values[name] for name in self.listed], axis=-1)

    def listed_derivative(self, x: np.ndarray) -> np.ndarray:
        """Listed parameters x coordinates. It is 0 for a squared loading that is 0."""
        roots = self.to_parameters(x)
        slopes = np.where(self.squared, 0.5 / np.where(roots != 0, roots, np.inf), 1.0)
        return (np.array(self.listed)[:, None] == np.array(self.names)) * slopes

    def coordinates(self, params: Mapping[str, float]) -> np.ndarray:
        """From parameters by name. One left out is 1 if a loading and 0 if a polynomial's term."""
        for name in params:
            if not any(name in each for each in (self.position, self.constant, self.sums)):
                raise unknown("parameter", name, self.listed)
        values = [params.get(slot.name, slot.default) for slot in self.free]
        if missing := [name for name, v in zip(self.names, values, strict=True) if v is None]:
            raise JaxcovError(f"The model needs a value for {listing(missing)}.")
        x = self.to_coordinates(np.array(values, float))
        implied = self.values(x)
        for name in set(params) - set(self.names):
            if not np.isclose(params[name], implied[name], rtol=1e-9, atol=0):
                raise JaxcovError(
                    f"{name} is normalised, tied or fixed at {float(implied[name]):g} in this "
                    f"model, so it cannot be {params[name]:g}. Leave it out."
                )
        return x

    @cached_property
    def inequalities(self) -> Inequalities:
        rows, floors, labels = [], [], []
        curves = [
            curve
            for declaration in self.declarations
            for curve in declaration.curves
            if self.constrained
        ]
        for curve in curves:
            at_each = curve.basis @ self.affine(curve.names)
            for experience, row in zip(curve.experience, at_each, strict=True):
                # At experience 0 the constant's own bound does the work.
                if experience > 0 and (row[:-1].any() or row[-1] < 0):
                    rows.append(row[:-1])
                    floors.append(-row[-1])
                    labels.append(f"{curve.names[0]} at experience {experience:g}")
        for name, limits in self.sum_ranges.items():
            for sign, limit in zip((1, -1), limits, strict=True):
                row, floor = sign * self.sums[name][:-1], sign * (limit - self.sums[name][-1])
                least = row[row != 0] @ np.where(row > 0, self.lower, self.upper)[row != 0]
                if least < floor:  # or else the bounds see to it
                    rows.append(row)
                    floors.append(floor)
                    labels.append(f"{name} - {limit:g}" if limit else name)
        matrix = np.array(rows).reshape(len(rows), len(self.free))
        return Inequalities(matrix, np.array(floors), tuple(labels))

    def inadmissible(self, x: np.ndarray) -> list[str]:
        """Reasons why no random process has these values."""
        values = {name: float(value) for name, value in self.values(x).items()}
        reasons = []
        for declaration in self.declarations:
            variances = [slot.name for slot in declaration.slots if slot.kind == "variance"]
            rounding = {name: 1e-9 * np.abs(row[:-1] * x).sum() for name, row in self.sums.items()}
            if negative := [name for name in variances if values[name] < -rounding.get(name, 0)]:
                reasons.append(f"{listing(negative)} is negative")
            for curve in declaration.curves:
                terms = curve.basis * [values[name] for name in curve.names]
                below = terms.sum(axis=1) < -1e-8 * np.abs(terms).sum(axis=1).max()
                if ages := [f"{h:g}" for h in curve.experience[below] if h > 0]:
                    reasons.append(f"{curve.names[0]} is negative at experience {listing(ages)}")
            reasons += [reason for check in declaration.checks if (reason := check(values))]
        return reasons
