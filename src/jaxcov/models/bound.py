"""A model on one grid: which parameters are free, their limits, and the kernel that takes them.

The solver's coordinates, `x`, are the free parameters, except that a loading that enters only
squared is replaced by its square.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.errors import JaxcovError, Notice, listing, option, unknown
from jaxcov.models.cells import Grid
from jaxcov.models.cones import Cones
from jaxcov.models.declaration import Declaration, Floor
from jaxcov.models.formulas import Formula, inputs_of
from jaxcov.models.kernel import Kernel
from jaxcov.models.parameter_map import ParameterMap, Sources
from jaxcov.models.parameters import Slot
from jaxcov.models.simulators import SimulatedTerm, no_covariance
from jaxcov.runtime.arrays import AnyArray


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`matrix @ x >= floor`: variances wherever they are used, and the ranges of linear ties."""

    matrix: Float[np.ndarray, "inequalities coordinates"]
    floor: Float[np.ndarray, " inequalities"]
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class BoundModel(Sources):
    """A model laid on a grid, with its ties, fixed values and bounds resolved.

    Attributes:
        new: The slots that belong to no component: new parameters, and steps in expressions.
        expressions: The function of each slot that follows an expression, linear or not.
        ranges: Where each leader that equals an expression must stay.
        fixed: The slots that the user fixed, which results still list.
        lower, upper: The bounds on the coordinates.
        constrained: Whether variances and loadings must be at least 0.
        admissible: Whether it is held to values that a random process can have.
        cones: What that adds to the bounds and inequalities.
    """

    kernel: Kernel
    grid: Grid
    declarations: tuple[Declaration, ...]
    new: tuple[Slot, ...]
    expressions: Mapping[str, Formula]
    ranges: Mapping[str, tuple[float, float]]
    fixed: tuple[str, ...]
    lower: Float[np.ndarray, " coordinates"]
    upper: Float[np.ndarray, " coordinates"]
    constrained: bool
    admissible: bool = False
    cones: Cones | None = None

    @property
    def parts(self) -> tuple[str, ...]:
        """Each component's column in a decomposition."""
        return tuple(declaration.part for declaration in self.declarations)

    @property
    def description(self) -> tuple[str, ...]:
        """Each component in words."""
        return tuple(declaration.words for declaration in self.declarations)

    @property
    def names(self) -> list[str]:
        """The names of the coordinates."""
        return [slot.name for slot in self.free]

    @property
    def slots(self) -> list[Slot]:
        """The slots of all the components, in order, and then the new ones."""
        own = [slot for declaration in self.declarations for slot in declaration.slots]
        return [*own, *self.new]

    @property
    def has_expressions(self) -> bool:
        """Whether any tie is more than an equality."""
        return bool(self.sums or self.formulas or any(each.tied for each in self.declarations))

    @cached_property
    def formula_map(self) -> ParameterMap:
        """The map to the value of each of the `formulas`."""
        return self.map_to([Slot(name, "shape", ()) for name in self.formulas])

    @cached_property
    def listed(self) -> list[str]:
        """The free and fixed parameters in the order of results, where loadings come last."""
        wanted = {*self.names, *self.fixed}
        ordered = sorted(self.slots, key=lambda slot: slot.kind == "loading")
        return list(dict.fromkeys(slot.name for slot in ordered if slot.name in wanted))

    @cached_property
    def squared(self) -> Bool[np.ndarray, " coordinates"]:
        """Marks the coordinates that are the squares of their parameters."""
        return np.array([slot.squared for slot in self.free], bool)

    @property
    def notices(self) -> list[Notice]:
        return [notice for declaration in self.declarations for notice in declaration.notices]

    @property
    def reads_reports(self) -> bool:
        """Whether any component reads experience as reported."""
        return any(declaration.reads_reports for declaration in self.declarations)

    @property
    def code(self) -> str:
        """A digest of what any components and functions of the user's own compute."""
        digests = [code for declaration in self.declarations for code in declaration.code]
        if not all(formula.is_text for formula in self.formulas.values()):
            assert self.formula_map.program
            digests.append(self.formula_map.program.code)
        return "".join(digests)

    @property
    def has_simulators(self) -> bool:
        """Whether any component draws its own values."""
        return any(declaration.simulator is not None for declaration in self.declarations)

    @property
    def has_covariances(self) -> bool:
        """Whether every component has a formula for its covariance."""
        return not any(isinstance(term, SimulatedTerm) for term in self.kernel.terms)

    def require_covariances_suffice(self) -> None:
        """Refuse a model with a component or a parameter that covariances cannot fit."""
        for term in self.kernel.terms:
            if isinstance(term, SimulatedTerm):
                raise no_covariance(term)
        if unseen := [slot.name for slot in self.free if slot.shapes_only]:
            raise JaxcovError(
                f"Covariances say nothing of {listing(unseen)}. Use {option('method', 'smm')}, or "
                "normal shocks."
            )

    def scales(self, variance: float) -> Float[np.ndarray, " coordinates"]:
        """Give the size of a change that matters in each coordinate, given the variance of y."""
        units = np.array([variance if slot.in_variance_units else 1 for slot in self.free])
        return np.array([slot.scale for slot in self.free]) * units

    def to_parameters(
        self, x: Float[AnyArray, "*stack coordinates"], xp: ModuleType = np
    ) -> Float[AnyArray, "*stack coordinates"]:
        """Turn coordinates into free parameters. `xp` is numpy or jax.numpy."""
        squares = xp.where(self.squared, x, 1)  # a root of 0 elsewhere would spoil the derivative
        return xp.where(self.squared, xp.sqrt(xp.abs(squares)), x)

    def to_coordinates(
        self, parameters: Float[AnyArray, "*stack coordinates"], xp: ModuleType = np
    ) -> Float[AnyArray, "*stack coordinates"]:
        """Turn free parameters into coordinates. `xp` is numpy or jax.numpy."""
        return xp.where(self.squared, parameters * parameters, parameters)

    def values(
        self, x: Float[AnyArray, "*stack coordinates"], xp: ModuleType = np
    ) -> dict[str, Float[AnyArray, "*stack"]]:
        """Give every slot's value by name, tied and normalised ones too."""
        free = self.to_parameters(x, xp)
        found = {name: free[..., i] for name, i in self.position.items()}
        found |= {name: x @ row[:-1] + row[-1] for name, row in self.sums.items()}
        found |= {name: xp.full(x.shape[:-1], value) for name, value in self.constant.items()}
        if self.formulas:
            results = self.formula_map.at(x, xp)
            found |= {name: results[..., i] for i, name in enumerate(self.formulas)}
        return found

    def affine(self, names: Sequence[str]) -> Float[np.ndarray, "names coordinates+formulas+1"]:
        """Write each of these slots as weights on the free parameters, the `formulas` and a 1."""
        size = len(self.free)
        rows = np.zeros((len(names), size + len(self.formulas) + 1))
        for row, name in zip(rows, names, strict=True):
            if name in self.position:
                row[self.position[name]] = 1
            elif name in self.sums:
                row[[*range(size), -1]] = self.sums[name]
            elif name in self.formulas:
                row[size + list(self.formulas).index(name)] = 1
            else:
                row[-1] = self.constant[name]
        return rows

    def undefined(self, x: Float[np.ndarray, " coordinates"]) -> str | None:
        """Say which expression has no finite value or derivative at `x`, if any."""
        if not self.formulas:
            return None
        results, gradients = self.formula_map.linearized(x, np)
        values = self.values(x)
        for is_finite in (np.isfinite(results), np.isfinite(gradients).all(axis=1)):
            broken = [name for name, fine in zip(self.formulas, is_finite, strict=True) if not fine]
            for name in broken:
                formula = self.formulas[name]
                if set(formula.reads).isdisjoint(broken):  # the fault starts here
                    inputs = inputs_of(self.formulas, [name])
                    point = listing(f"{other} = {float(values[other]):.4g}" for other in inputs)
                    what = "derivative" if np.isfinite(values[name]) else "value"
                    return f"{name} = {formula.words} has no finite {what} at {point or 'all'}"
        return None

    def listed_values(
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> Float[np.ndarray, "*stack listed"]:
        """Give the values of the `listed` parameters."""
        values = self.values(x)
        return np.stack([values[name] for name in self.listed], axis=-1)

    def listed_derivative(
        self, x: Float[np.ndarray, "... coordinates"]
    ) -> Float[np.ndarray, "... listed coordinates"]:
        """Give the Jacobian of the `listed` parameters. A stack of points is `x[:, None]`.

        The derivative of `sqrt(x)` is `1 / (2 sqrt(x))`, and is taken as 0 for a loading at 0.
        """
        roots = self.to_parameters(x)
        derivatives = np.where(self.squared, 0.5 / np.where(roots != 0, roots, np.inf), 1.0)
        is_same = np.array(self.listed)[:, None] == np.array(self.names)
        return is_same * derivatives

    def coordinates(self, params: Mapping[str, float]) -> Float[np.ndarray, " coordinates"]:
        """Turn parameters by name into coordinates.

        One that is left out is 1 if it is a loading, and 0 if it is a polynomial's term.
        """
        known = {*self.position, *self.constant, *self.sums, *self.formulas}
        for name in params:
            if name not in known:
                raise unknown("parameter", name, self.listed)
        values = [params.get(slot.name, slot.default) for slot in self.free]
        if missing := [name for name, v in zip(self.names, values, strict=True) if v is None]:
            raise JaxcovError(f"The model needs a value for {listing(missing)}.")
        x = self.to_coordinates(np.array(values, float))
        if fault := self.undefined(x):
            raise JaxcovError(f"The tie {fault}. Change those values.")
        implied = self.values(x)
        for name in set(params) - set(self.names):
            if not np.isclose(params[name], implied[name], rtol=1e-9, atol=0):
                raise JaxcovError(
                    f"{name} is normalised, tied or fixed at {float(implied[name]):g} in this "
                    f"model, so it cannot be {params[name]:g}. Leave it out."
                )
        return x

    def floors(self) -> Iterator[Floor]:
        """List what must not be negative, beyond the bounds on the coordinates."""
        if self.constrained:
            for declaration in self.declarations:
                yield from declaration.floors
        for name, limits in self.ranges.items():
            for sign, limit in zip((1, -1), limits, strict=True):
                if np.isfinite(limit):
                    label = f"{name} - {limit:g}" if limit else name
                    yield Floor(label, (name,), np.array([sign]), -sign * limit)

    @cached_property
    def inequalities(self) -> Inequalities:
        """The `floors` that are linear in the coordinates, and that their bounds leave open."""
        size = len(self.free)
        labels = []
        rows = []
        floors = []
        for floor in self.floors():
            row, on_formulas, (constant,) = np.split(self.row_of(floor), [size, -1])
            lowest_corner = np.where(row > 0, self.lower, self.upper)
            least = row[row != 0] @ lowest_corner[row != 0] + constant
            if least < 0 and not on_formulas.any():
                labels.append(floor.label)
                rows.append(row)
                floors.append(-constant)
        return Inequalities(np.reshape(rows, (len(rows), size)), np.array(floors), tuple(labels))

    def row_of(self, floor: Floor) -> Float[np.ndarray, " coordinates+formulas+1"]:
        """Write a floor's sum as `affine` writes a slot."""
        row = floor.weights @ self.affine(floor.names)
        row[-1] += floor.constant
        return row

    def inadmissible(self, x: Float[np.ndarray, " coordinates"]) -> list[str]:
        """List the reasons why no random process has these values."""
        values = {name: float(value) for name, value in self.values(x).items()}
        # A sum that the solver holds at 0 may come out below it by rounding.
        rounding = {name: 1e-9 * np.abs(row[:-1] * x).sum() for name, row in self.sums.items()}
        reasons = []
        for declaration in self.declarations:
            slots = [*declaration.slots, *declaration.extremes]
            variances = [slot.name for slot in slots if slot.kind == "variance"]
            negative = [name for name in variances if values[name] < -rounding.get(name, 0)]
            if negative:
                reasons.append(f"{listing(negative)} is negative")
            for polynomial in declaration.curves:
                ages = [f"{h:g}" for h in polynomial.negative_at(values) if h > 0]
                if ages:
                    name = polynomial.names[0]
                    reasons.append(f"{name} is negative at experience {listing(ages)}")
            for weights in declaration.by_covariates:
                if weights.is_negative(values):
                    reasons.append(f"{weights.names[0]} is negative for some people")
            for check in declaration.checks:
                reason = check(values)
                if reason:
                    reasons.append(reason)
        return reasons
