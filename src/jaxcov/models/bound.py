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
from jaxcov.models.declaration import Declaration, PolynomialVariance
from jaxcov.models.kernel import Kernel
from jaxcov.models.parameters import Slot
from jaxcov.models.simulators import SimulatedTerm, no_covariance
from jaxcov.runtime.arrays import AnyArray


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`matrix @ x >= floor`: polynomial variances at each experience in use, and linear ties."""

    matrix: Float[np.ndarray, "inequalities coordinates"]
    floor: Float[np.ndarray, " inequalities"]
    labels: tuple[str, ...]


# One inequality's row of the matrix, its floor and its label.
_Inequality = tuple[Float[np.ndarray, " coordinates"], float, str]


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A model laid on a grid, with its ties, fixed values and bounds resolved.

    Every slot's name is in one of `position`, `constant` and `sums`.

    Attributes:
        free: The slot that each coordinate stands for.
        position: The coordinate of each slot that is free, or equal to one that is.
        constant: The value of each slot that is fixed or normalised, or equal to one that is.
        sums: For each slot under a linear tie, its weights on `x` and on a 1.
        sum_ranges: Where those sums must stay.
        fixed: The slots that the user fixed, which results still list.
        lower, upper: The bounds on the coordinates.
        constrained: Whether variances and loadings must be at least 0.
        admissible: Whether it is held to values that a random process can have.
        cones: What that adds to the bounds and inequalities.
    """

    kernel: Kernel
    grid: Grid
    declarations: tuple[Declaration, ...]
    free: tuple[Slot, ...]
    position: Mapping[str, int]
    constant: Mapping[str, float]
    sums: Mapping[str, Float[np.ndarray, " coordinates+1"]]
    sum_ranges: Mapping[str, tuple[float, float]]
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
        """The slots of all the components, in order."""
        return [slot for declaration in self.declarations for slot in declaration.slots]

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
        """A digest of what any components of the user's own compute."""
        return "".join(code for declaration in self.declarations for code in declaration.code)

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
        self, x: Float[np.ndarray, "*stack coordinates"]
    ) -> dict[str, Float[AnyArray, "*stack"]]:
        """Give every slot's value by name, tied and normalised ones too."""
        free = self.to_parameters(x)
        found = {name: free[..., i] for name, i in self.position.items()}
        found |= {name: x @ row[:-1] + row[-1] for name, row in self.sums.items()}
        found |= {name: np.full(x.shape[:-1], value) for name, value in self.constant.items()}
        return found

    def affine(self, names: Sequence[str]) -> Float[np.ndarray, "names coordinates+1"]:
        """Write each of these slots as weights on the free parameters, and on a 1."""
        rows = np.zeros((len(names), len(self.free) + 1))
        for row, name in zip(rows, names, strict=True):
            if name in self.position:
                row[self.position[name]] = 1
            elif name in self.sums:
                row[:] = self.sums[name]
            else:
                row[-1] = self.constant[name]
        return rows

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
        known = {*self.position, *self.constant, *self.sums}
        for name in params:
            if name not in known:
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
        """The linear constraints on the coordinates, beyond their bounds."""
        found: list[_Inequality] = []
        if self.constrained:
            for declaration in self.declarations:
                for polynomial in declaration.curves:
                    found.extend(self._at_least_zero(polynomial))
        for name in self.sum_ranges:
            found.extend(self._within_range(name))
        return Inequalities(
            matrix=np.array([row for row, _, _ in found]).reshape(len(found), len(self.free)),
            floor=np.array([floor for _, floor, _ in found]),
            labels=tuple(label for _, _, label in found),
        )

    def _at_least_zero(self, polynomial: PolynomialVariance) -> Iterator[_Inequality]:
        """Keep a polynomial variance from being negative at any experience in use."""
        rows = polynomial.basis @ self.affine(polynomial.names)
        for experience, row in zip(polynomial.experience, rows, strict=True):
            weights = row[:-1]
            constant = row[-1]
            can_be_negative = weights.any() or constant < 0
            # At experience 0 the bound on the polynomial's constant does the work.
            if experience > 0 and can_be_negative:
                yield weights, -constant, f"{polynomial.names[0]} at experience {experience:g}"

    def _within_range(self, name: str) -> Iterator[_Inequality]:
        """Keep a linear tie within its range, unless the bounds on the coordinates see to that."""
        weights = self.sums[name][:-1]
        constant = self.sums[name][-1]
        for sign, limit in zip((1, -1), self.sum_ranges[name], strict=True):
            row = sign * weights
            floor = sign * (limit - constant)
            lowest_corner = np.where(row > 0, self.lower, self.upper)
            least = row[row != 0] @ lowest_corner[row != 0]
            if least < floor:
                yield row, floor, f"{name} - {limit:g}" if limit else name

    def inadmissible(self, x: Float[np.ndarray, " coordinates"]) -> list[str]:
        """List the reasons why no random process has these values."""
        values = {name: float(value) for name, value in self.values(x).items()}
        # A sum that the solver holds at 0 may come out below it by rounding.
        rounding = {name: 1e-9 * np.abs(row[:-1] * x).sum() for name, row in self.sums.items()}
        reasons = []
        for declaration in self.declarations:
            variances = [slot.name for slot in declaration.slots if slot.kind == "variance"]
            negative = [name for name in variances if values[name] < -rounding.get(name, 0)]
            if negative:
                reasons.append(f"{listing(negative)} is negative")
            for polynomial in declaration.curves:
                ages = [f"{h:g}" for h in polynomial.negative_at(values) if h > 0]
                if ages:
                    name = polynomial.names[0]
                    reasons.append(f"{name} is negative at experience {listing(ages)}")
            for check in declaration.checks:
                reason = check(values)
                if reason:
                    reasons.append(reason)
        return reasons
