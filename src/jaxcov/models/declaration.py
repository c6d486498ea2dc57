"""Where a component declares its parameters, and what is known about them, on one grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from jaxtyping import Bool, Int

from jaxcov.errors import JaxcovError, Notice
from jaxcov.models.cells import Grid
from jaxcov.models.cones import Cone
from jaxcov.models.distributions import FreeShocks, shock_slots
from jaxcov.models.parameters import Slot
from jaxcov.models.profiles import (
    MOVING,
    ByCohort,
    ByExperience,
    Classes,
    Loadings,
    Polynomial,
    Profile,
    applicable,
    partition,
    tied_classes,
)
from jaxcov.models.terms import Block


class Check(Protocol):
    """What a component's values must satisfy, beyond their bounds, to be a random process."""

    def __call__(self, values: Mapping[str, float]) -> str | None:
        """Why these do not."""

    def cones(self) -> list[Cone]:
        """The same as constraints for a fit."""


@dataclass(frozen=True)
class Curve:
    """A polynomial variance: `basis @ coefficients` at each experience in use."""

    names: tuple[str, ...]
    experience: np.ndarray
    basis: np.ndarray


@dataclass(frozen=True)
class MovingAverage:
    """MA coefficients, and the variances that absorb a change to the invertible roots."""

    coefficients: tuple[str, ...]
    # Empty if the variance changes over time, for then the other roots are another model.
    variances: tuple[str, ...]


@dataclass(frozen=True)
class Variation:
    """A variance or a loading that moves with the calendar or the cohort."""

    stem: str
    names: tuple[str, ...]  # of its classes, some of which the data may not need
    position: Int[np.ndarray, "#strata #periods"]  # among `names`
    by_cohort: bool
    is_loading: bool = False
    spares: tuple[str, ...] = ()  # the variances of its component that a loading does not scale


@dataclass
class Declaration:
    grid: Grid
    prefix: str
    part: str  # its column in a decomposition
    words: str
    slots: list[Slot] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    variations: list[Variation] = field(default_factory=list)
    roots: list[str] = field(default_factory=list)  # autoregressive
    moving_averages: list[MovingAverage] = field(default_factory=list)
    # Each takes every value by name, and says why no random process has them, if that is so.
    checks: list[Check] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    # Whether the component reads experience as reported, and as dated from entry.
    reads_reports: bool = False
    reads_entry: bool = False
    # What it is to the Gibbs sampler, if that can take it.
    gibbs_role: Literal["effects", "persistent", "transitory"] | None = None
    # For a macro model: whether people face it, and how its steady form departs from the fit.
    is_risk: bool = True
    steady_notices: list[Notice] = field(default_factory=list)
    # What its effects on the variables ask of the component,
    lasts: bool = False
    effects_move: bool = False
    # and what it offers: a kind of path within a period, and where shocks of each kind arrive if
    # they are independent of each other.
    within_period: Literal["walk", "white"] | None = None
    shocks: dict[str, Bool[np.ndarray, "strata periods"]] = field(default_factory=dict)
    coupled: bool = False
    distribution: FreeShocks | None = None
    stem: str = ""  # of its shocks' distribution
    starts_with_data: bool = False  # its origin moves with who is observed when
    equations: list[str] = field(default_factory=list)  # for the report
    # For a user's component: the names of the model's other parts, which it may read; a digest of
    # each method; and the `SimulatedTerm` that draws its values, if it does so itself. That is
    # NotImplemented where it acts on several variables.
    other_parts: tuple[str, ...] = ()
    code: list[str] = field(default_factory=list)
    simulator: Any = None

    def equate(self, law: str, *shocks: tuple[str, Block | None]) -> None:
        """Record the component's equation, and the variance of each shock in it."""
        known = [(symbol, self.names(block)) for symbol, block in shocks if block]
        variances = [
            f"var {symbol} = " + (names[0] if len(names) == 1 else f"{names[0].split('[')[0]}[...]")
            for symbol, names in known
        ]
        self.equations.append(f"{self.prefix[:-1] or self.part}: {'; '.join([law, *variances])}")

    def scaling(self, blocks: tuple[Block, ...]) -> str:
        """Loadings as they stand in an equation."""
        return "".join(f"{self.names(block)[0].split('[')[0]}[...] " for block in blocks)

    def distribute(self, text: str) -> None:
        """Declare the parameters of its shocks' distribution."""
        if not self.stem:
            raise JaxcovError(
                f"Only built-in shocks can be given a distribution, not {self.words}."
            )
        kind, slots = shock_slots(text, self.stem)
        self.distribution, self.gibbs_role = FreeShocks(kind, self.names(self.add(*slots))), None
        self.words += f", with {text} shocks"
        self.moving_averages[:] = [replace(each, variances=()) for each in self.moving_averages]

    def couple(self) -> None:
        """Its shocks reach the data by a second way, so no other scale or root fits the same."""
        self.coupled = True
        self.moving_averages[:] = [replace(each, variances=()) for each in self.moving_averages]

    def add(self, *slots: Slot, **spread: np.ndarray) -> Block:
        first = len(self.slots)
        for slot in slots:
            tie = slot.tie and self.prefix + slot.tie
            self.slots.append(replace(slot, name=self.prefix + slot.name, tie=tie))
        return Block(first, len(slots), **spread)

    def names(self, block: Block) -> tuple[str, ...]:
        return tuple(slot.name for slot in block.own(self.slots))

    def variance(
        self, name: str, profile: Profile, used: np.ndarray, start: float, scale: float = 1.0
    ) -> Block:
        """Declare a variance that matters in the strata and periods marked in `used`."""
        return self.spread(Slot(name, "variance", (start * scale,), scale), profile, used)

    def spread(self, slot: Slot, profile: Profile | None, used: np.ndarray) -> Block:
        """Declare as many values like `slot` as the `profile` needs."""
        name = slot.name
        if isinstance(profile, Polynomial) and profile.degree > 0:
            return self._polynomial(slot, profile.degree, used)
        if not isinstance(profile, Classes) or not used.any():
            return self.add(slot)
        labels, index = partition(profile, self.grid)
        if isinstance(profile, MOVING):
            stem = self.prefix + name
            names = tuple(f"{stem}[{label}]" for label in labels)
            self.variations.append(Variation(stem, names, index, isinstance(profile, ByCohort)))
        self.reads_entry |= isinstance(profile, ByExperience)
        ties = tied_classes(profile, labels)
        needed = {labels[i] for i in np.unique(np.broadcast_to(index, used.shape)[used])}
        needed |= {ties[label] for label in needed & set(ties)}
        kept = np.array([label in needed for label in labels])
        slots = [
            replace(slot, name=f"{name}[{label}]", tie=f"{name}[{ties[label]}]")
            if label in ties
            else replace(slot, name=f"{name}[{label}]")
            for label in labels
            if label in needed
        ]
        position = np.maximum(np.cumsum(kept) - 1, 0).astype(np.int32)
        return self.add(*slots, index=position[index])

    def _polynomial(self, constant: Slot, degree: int, used: np.ndarray) -> Block:
        self.reads_entry = True
        experience = np.maximum(self.grid.experience, 0).astype(float)
        in_use = np.unique(experience[used])
        oldest, exponents = in_use.max(initial=1.0), np.arange(degree + 1)
        terms = [
            Slot(f"{constant.name}[h^{j}]", "coefficient", (0.0,), constant.scale / oldest**j)
            for j in range(1, degree + 1)
        ]
        terms, basis = [replace(t, default=0.0) for t in terms], experience[..., None] ** exponents
        if constant.kind != "variance":
            like = (replace(term, kind=constant.kind, shared=constant.shared) for term in terms)
            return self.add(constant, *like, basis=basis)
        # The constant is itself a variance only if the polynomial is used at experience 0.
        constant = constant if 0 in in_use else replace(constant, kind="coefficient")
        block = self.add(constant, *terms, basis=basis)
        self.curves.append(Curve(self.names(block), in_use, in_use[:, None] ** exponents))
        return block

    def loadings(
        self,
        wanted: tuple[Loadings, ...],
        symbols: tuple[str, str],
        squared: bool,
        spares: Block | None = None,
    ) -> tuple[tuple[Block, ...], tuple[Block, ...]]:
        """Declare loadings named by `symbols` (over time, by cohort).

        Returns the blocks that hold loadings and those that hold their squares. `squared` says
        that even the loadings over time enter only squared. They scale every variance but `spares`.
        """
        plain: list[Block] = []
        squares: list[Block] = []
        for spec in applicable(wanted, self.grid):
            by_cohort = spec.by == "cohort"
            is_square, symbol = squared or by_cohort, spec.name or symbols[by_cohort]
            block = self._loading(spec, symbol, is_square)
            (squares if is_square else plain).append(block)
            spared = self.names(spares) if spares else ()
            self.variations.append(
                Variation(
                    self.prefix + symbol, self.names(block), block.index, by_cohort, True, spared
                )
            )
        return tuple(plain), tuple(squares)

    def _loading(self, spec: Loadings, symbol: str, squared: bool) -> Block:
        labels, index = partition(spec, self.grid)
        slots = [
            Slot(f"{symbol}[{label}]", "loading", (1.0,), squared=squared, default=1.0)
            for label in labels
        ]
        slots[: spec.normalize] = [replace(s, normalized=1.0) for s in slots[: spec.normalize]]
        if spec.tie_last and len(slots) > max(spec.normalize, 1):
            slots[-1] = replace(slots[-1], tie=slots[-2].name)
        return self.add(*slots, index=index.astype(np.int32))

    def moving_average(self, coefficients: Block, variance: Block, stationary: bool) -> None:
        varies = variance.basis is not None or np.shape(variance.index)[1:] not in ((), (1,))
        variances = self.names(variance) if stationary and not varies else ()
        self.moving_averages.append(MovingAverage(self.names(coefficients), variances))
