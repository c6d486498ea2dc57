"""Where a component declares its parameters, and what is known about them, on one grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, Notice
from jaxcov.models.cells import Grid
from jaxcov.models.cones import Cone
from jaxcov.models.covariates import EXPERIENCE
from jaxcov.models.distributions import FreeShocks, shock_slots
from jaxcov.models.formulas import Formula
from jaxcov.models.parameters import Slot
from jaxcov.models.profiled import Profiled
from jaxcov.models.profiles import (
    BY_TIME_OR_COHORT,
    ByCohort,
    ByCovariates,
    ByExperience,
    Constant,
    GroupedProfile,
    Loadings,
    Polynomial,
    Profile,
    applicable,
    partition,
    tied_groups,
)
from jaxcov.models.terms import ParameterBlock
from jaxcov.models.varying import VaryingTies

# Marks the strata and periods in which a parameter matters to the data.
Used = Bool[np.ndarray, "strata periods"]

_LOADING_SYMBOLS = {"p": "p_t", "lambda": r"\lambda_t", "phi": r"\phi_t", "cp": "q_b", "ct": "s_b"}


class Equation(NamedTuple):
    """A component's law, for a report. No text of a user's is in its LaTeX."""

    title: str
    laws: tuple[str, ...]  # in LaTeX
    legend: dict[str, str]  # from a symbol in LaTeX to the name of its parameter
    effects: str = ""  # on several variables, in words


class AdmissibilityCheck(Protocol):
    """What a component's values must satisfy, beyond their bounds, to be a random process."""

    def __call__(self, values: Mapping[str, float]) -> str | None:
        """Say why no random process has these values, or give None if one does."""

    def cones(self) -> list[Cone]:
        """Give the same condition as constraints for a fit."""


class Floor(NamedTuple):
    """A weighted sum of slots, plus a constant, that must not be negative."""

    label: str
    names: tuple[str, ...]
    weights: Float[np.ndarray, " names"]
    constant: float = 0.0


@dataclass(frozen=True)
class CovariateVariance:
    """A variance that is `basis @ coefficients` at each extreme of the covariates."""

    names: tuple[str, ...]  # of the coefficients
    basis: Float[np.ndarray, "corners coefficients"]

    def is_negative(self, values: Mapping[str, float]) -> bool:
        return bool(_is_negative(self.basis * [values[name] for name in self.names]).any())


def _is_negative(terms: Float[np.ndarray, "sums terms"]) -> Bool[np.ndarray, " sums"]:
    """Mark the sums that are below 0 by more than the rounding of their terms."""
    rounding = 1e-8 * np.abs(terms).sum(axis=1).max()
    return terms.sum(axis=1) < -rounding


@dataclass(frozen=True)
class PolynomialVariance:
    """A variance that is `basis @ coefficients` at each experience in use."""

    names: tuple[str, ...]  # of the coefficients
    experience: Float[np.ndarray, " ages"]
    basis: Float[np.ndarray, "ages coefficients"]

    def negative_at(self, values: Mapping[str, float]) -> Float[np.ndarray, " negative"]:
        """List the experience at which it is below 0, by more than the rounding of its terms."""
        terms = self.basis * [values[name] for name in self.names]
        return self.experience[_is_negative(terms)]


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
    names: tuple[str, ...]  # of its groups, some of which the data may not need
    position: Int[np.ndarray, "#strata #periods"]  # among `names`
    by_cohort: bool
    is_loading: bool = False
    spares: tuple[str, ...] = ()  # the variances of its component that a loading does not scale


@dataclass
class Declaration:
    """All that is known of one component on one grid. The component fills it in as it is bound."""

    grid: Grid
    prefix: str  # of its parameters' names, such as "fast."
    part: str  # its column in a decomposition
    words: str  # its description in a summary
    varying: VaryingTies = field(default_factory=VaryingTies)  # the model's

    # Its parameters, and what the solver and the reports must know of them.
    slots: list[Slot] = field(default_factory=list)
    curves: list[PolynomialVariance] = field(default_factory=list)
    by_covariates: list[CovariateVariance] = field(default_factory=list)
    floors: list[Floor] = field(default_factory=list)  # that keep those two from being negative
    tied: list[str] = field(default_factory=list)  # the names that follow a varying tie
    extremes: list[Slot] = field(default_factory=list)  # of those, with their formulas
    extreme_formulas: dict[str, Formula] = field(default_factory=dict)
    profiles: list[Profiled] = field(default_factory=list)
    variations: list[Variation] = field(default_factory=list)
    roots: list[str] = field(default_factory=list)  # the names of its autoregressive roots
    moving_averages: list[MovingAverage] = field(default_factory=list)
    checks: list[AdmissibilityCheck] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)

    # What it needs of the data.
    reads_reports: bool = False  # it reads experience as reported
    reads_entry: bool = False  # it reads experience as dated from entry
    covariates: list[str] = field(default_factory=list)
    nonlinear_in: list[str] = field(default_factory=list)  # those whose means would not serve
    by_experience: list[str] = field(default_factory=list)  # the names that vary with it
    has_own_start: bool = False  # its first value is no ordinary shock
    starts_with_data: bool = False  # its origin moves with who is observed when

    # What it is to the Gibbs sampler, if that can take it.
    gibbs_role: Literal["effects", "persistent", "transitory"] | None = None

    # What a macro model needs to know.
    is_risk: bool = True  # people face it, unlike measurement error
    steady_notices: list[Notice] = field(default_factory=list)  # how its steady form departs

    # What its effects on the variables ask of it.
    lasts: bool = False  # some effect is lasting
    effects_move: bool = False  # some other effect varies, as a loading does

    # Its shocks.
    within_period: Literal["walk", "white"] | None = None  # its path, if that can be averaged
    # Where each kind of shock arrives. It is empty unless they are independent of each other.
    shocks: dict[str, Bool[np.ndarray, "strata periods"]] = field(default_factory=dict)
    coupled: bool = False  # see `couple`
    is_member: bool = False  # of a correlated pair
    distribution: FreeShocks | None = None
    stem: str = ""  # of the names of that distribution's parameters

    own_loadings: list[str] = field(default_factory=list)  # the names that a user gave to any
    # For a user's component.
    other_parts: tuple[str, ...] = ()  # the names of the model's other parts, which it may read
    code: list[str] = field(default_factory=list)  # a digest of each of its methods
    # The `SimulatedTerm` that draws its values, if it does so itself. That is NotImplemented where
    # it acts on several variables.
    simulator: Any = None

    def equate(
        self,
        *laws: str,
        variances: Mapping[str, ParameterBlock | None] | None = None,
        loadings: tuple[ParameterBlock, ...] = (),
    ) -> None:
        """Record the component's equations, in LaTeX, with the variances of these symbols."""
        legend = {self._symbol(block): self._abbreviated(block) for block in loadings}
        for symbol, block in (variances or {}).items():
            if block is not None:
                name = self.names(block)[0] if block.is_constant else self._abbreviated(block)
                legend[rf"\mathrm{{Var}}({symbol})"] = name
        title = self.prefix.removesuffix(".") or self.part
        self.equations.append(Equation(title, laws, legend))

    def scaled(self, loadings: tuple[ParameterBlock, ...], *terms: str) -> str:
        """Write a sum of terms in LaTeX, times any loadings."""
        total = " + ".join(terms)
        if loadings and len(terms) > 1:
            total = f"({total})"
        return " ".join([*map(self._symbol, loadings), total])

    def _symbol(self, loading: ParameterBlock) -> str:
        """A name of the user's own is no LaTeX, so it gets a letter and its place."""
        stem = self._abbreviated(loading).removeprefix(self.prefix).removesuffix("[...]")
        if stem in _LOADING_SYMBOLS:
            return _LOADING_SYMBOLS[stem]
        if stem not in self.own_loadings:
            self.own_loadings.append(stem)
        return rf"\ell_{{{self.own_loadings.index(stem) + 1}}}"

    def _abbreviated(self, block: ParameterBlock) -> str:
        stem, _, _ = self.names(block)[0].partition("[")
        return f"{stem}[...]"

    def distribute(self, text: str) -> None:
        """Declare the parameters of its shocks' distribution."""
        if not self.stem:
            raise JaxcovError(
                f"Only built-in shocks can be given a distribution, not {self.words}."
            )
        kind, slots = shock_slots(text, self.stem)
        block = self.add(*slots)
        self.distribution = FreeShocks(kind, self.names(block))
        self.gibbs_role = None
        self.words += f", with {text} shocks"
        self._keep_roots_as_found()

    def couple(self) -> None:
        """Record that its shocks reach the data by a second way, as lasting or correlated ones do.

        No other scale of them, and no other root of a moving average, then fits the same.
        """
        self.coupled = True
        self._keep_roots_as_found()

    def _keep_roots_as_found(self) -> None:
        """Stop the moving averages from being made invertible, which would change the fit."""
        # In place, since the members of a correlated pair share this list.
        self.moving_averages[:] = [replace(each, variances=()) for each in self.moving_averages]

    def add(self, *slots: Slot, **layout: Any) -> ParameterBlock:
        """Declare these slots under its prefix. `layout` is the block's `index` or its `basis`."""
        first = len(self.slots)
        for slot in slots:
            tie = self.prefix + slot.tie if slot.tie else None
            self.slots.append(replace(slot, name=self.prefix + slot.name, tie=tie))
        return ParameterBlock(first, len(slots), **layout)

    def names(self, block: ParameterBlock) -> tuple[str, ...]:
        """Give the full names of a block's slots."""
        return tuple(slot.name for slot in block.own(self.slots))

    def variance(
        self, name: str, profile: Profile, used: Used, start: float, scale: float = 1.0
    ) -> ParameterBlock:
        """Declare a variance. It starts at `start * scale` times the variance of y."""
        return self.spread(Slot(name, "variance", (start * scale,), scale), profile, used)

    def spread(self, slot: Slot, profile: Profile | None, used: Used) -> ParameterBlock:
        """Declare as many values like `slot` as the `profile` needs."""
        n_covariates = len(self.covariates)
        block = self._members(slot, profile, used)
        stem = self.prefix + slot.name
        covariates = tuple(self.covariates[n_covariates:])
        self.profiles.append(Profiled(stem, self.names(block), block, used, self.grid, covariates))
        return block

    def _members(self, slot: Slot, profile: Profile | None, used: Used) -> ParameterBlock:
        if self.prefix + slot.name in self.varying.formulas:
            return self._by_formula(slot, profile, used)
        if isinstance(profile, ByCovariates):
            return self._linear(slot, tuple(profile.covariates))
        if isinstance(profile, Polynomial) and profile.degree > 0:
            return self._polynomial(slot, profile.degree, used)
        if isinstance(profile, GroupedProfile) and used.any():
            return self._by_group(slot, profile, used)
        return self.add(slot)

    def _by_formula(self, slot: Slot, profile: Profile | None, used: Used) -> ParameterBlock:
        """Declare a value that a tie works out for each stratum and period."""
        name = self.prefix + slot.name
        if profile not in (None, Constant()):
            raise JaxcovError(f"{name} has both a profile and a tie that varies. Keep one.")
        laid = self.varying.lay(replace(slot, name=name), self.grid, used)
        covariates = [column for column in laid.columns if column != EXPERIENCE]
        self.covariates += covariates
        self.nonlinear_in += covariates
        if EXPERIENCE in laid.columns:
            self._reads_experience(slot)
        self.tied.append(name)
        for extreme, formula in laid.extremes:
            self.extremes.append(extreme)
            self.extreme_formulas[extreme.name] = formula
        first = len(self.slots)
        self.slots += laid.slots
        return ParameterBlock(first, len(laid.slots), basis=laid.table, formula=laid.program)

    def _linear(self, constant: Slot, covariates: tuple[str, ...]) -> ParameterBlock:
        """Declare `constant + c_1 x_1 + c_2 x_2 + ...`, in the covariates `x`."""
        self.covariates += covariates
        basis = np.insert(self.grid.columns(covariates), 0, 1, axis=-1)
        corners = self.grid.paths(covariates).extremes(covariates)
        terms = []
        for name, largest in zip(covariates, np.abs(corners).max(axis=0), strict=True):
            scale = constant.scale / (largest or 1)  # as much as the constant, at its largest
            terms.append(
                Slot(f"{constant.name}[{name}]", "coefficient", (0.0,), scale, default=0.0)
            )
        if constant.kind != "variance":
            self.nonlinear_in += covariates
            terms = [replace(term, kind=constant.kind, shared=constant.shared) for term in terms]
            return self.add(constant, *terms, basis=basis)
        # The constant is itself a variance only if someone has all the covariates at 0.
        if corners.any(axis=1).all():
            constant = replace(constant, kind="coefficient")
        block = self.add(constant, *terms, basis=basis)
        names = self.names(block)
        at_corners = np.insert(corners, 0, 1, axis=1)
        self.by_covariates.append(CovariateVariance(names, at_corners))
        # A label is saved with the result, so it names nobody's values.
        self.floors += [Floor(f"{names[0]} for some people", names, row) for row in at_corners]
        return block

    def _reads_experience(self, slot: Slot) -> None:
        self.reads_entry = True
        self.by_experience.append(self.prefix + slot.name)

    def _by_group(self, slot: Slot, profile: GroupedProfile, used: Used) -> ParameterBlock:
        """Declare a value for each group that the data needs, or that such a group is tied to."""
        labels, index = partition(profile, self.grid)
        if isinstance(profile, BY_TIME_OR_COHORT):
            stem = self.prefix + slot.name
            names = tuple(f"{stem}[{label}]" for label in labels)
            self.variations.append(Variation(stem, names, index, isinstance(profile, ByCohort)))
        if isinstance(profile, ByExperience):
            self._reads_experience(slot)
        ties = tied_groups(profile, labels)
        in_use = np.unique(np.broadcast_to(index, used.shape)[used])
        needed = {labels[i] for i in in_use}
        needed |= {ties[label] for label in needed if label in ties}
        slots = []
        for label in labels:
            if label in needed:
                tie = f"{slot.name}[{ties[label]}]" if label in ties else None
                slots.append(replace(slot, name=f"{slot.name}[{label}]", tie=tie))
        # A group that is not needed reads its neighbour's value, which then affects no moment.
        kept = np.array([label in needed for label in labels])
        position = np.maximum(np.cumsum(kept) - 1, 0).astype(np.int32)
        return self.add(*slots, index=position[index])

    def _polynomial(self, constant: Slot, degree: int, used: Used) -> ParameterBlock:
        """Declare `constant + c_1 h + ... + c_degree h^degree`, in experience `h`."""
        self._reads_experience(constant)
        experience = np.maximum(self.grid.experience, 0).astype(float)
        in_use = np.unique(experience[used])
        oldest = in_use.max(initial=1.0)
        exponents = np.arange(degree + 1)
        basis = experience[..., None] ** exponents
        terms = []
        for power in range(1, degree + 1):
            name = f"{constant.name}[h^{power}]"
            scale = constant.scale / oldest**power  # as much as the constant, at the oldest age
            terms.append(Slot(name, "coefficient", (0.0,), scale, default=0.0))
        if constant.kind != "variance":
            terms = [replace(term, kind=constant.kind, shared=constant.shared) for term in terms]
            return self.add(constant, *terms, basis=basis)
        # The constant is itself a variance only if the polynomial is used at experience 0.
        if 0 not in in_use:
            constant = replace(constant, kind="coefficient")
        block = self.add(constant, *terms, basis=basis)
        basis_in_use = in_use[:, None] ** exponents
        names = self.names(block)
        self.curves.append(PolynomialVariance(names, in_use, basis_in_use))
        for age, weights in zip(in_use, basis_in_use, strict=True):
            if age > 0:  # at experience 0 the bound on the constant does the work
                self.floors.append(Floor(f"{names[0]} at experience {age:g}", names, weights))
        return block

    def loadings(
        self,
        wanted: tuple[Loadings, ...],
        symbols: tuple[str, str],
        squared: bool,
        spares: ParameterBlock | None = None,
    ) -> tuple[tuple[ParameterBlock, ...], tuple[ParameterBlock, ...]]:
        """Declare loadings named by `symbols` (over time, by cohort).

        Returns the blocks that hold loadings and those that hold their squares. `squared` says
        that even the loadings over time enter only squared. They scale every variance but `spares`.
        """
        plain: list[ParameterBlock] = []
        squares: list[ParameterBlock] = []
        time_symbol, cohort_symbol = symbols
        for spec in applicable(wanted, self.grid):
            by_cohort = spec.by == "cohort"
            usual_symbol = cohort_symbol if by_cohort else time_symbol
            symbol = spec.name or usual_symbol
            # A cohort's loading is the same at both dates, so it always enters squared.
            is_square = squared or by_cohort
            block = self._loading(spec, symbol, is_square)
            if is_square:
                squares.append(block)
            else:
                plain.append(block)
            variation = Variation(
                stem=self.prefix + symbol,
                names=self.names(block),
                position=block.index,
                by_cohort=by_cohort,
                is_loading=True,
                spares=self.names(spares) if spares else (),
            )
            self.variations.append(variation)
        return tuple(plain), tuple(squares)

    def _loading(self, spec: Loadings, symbol: str, squared: bool) -> ParameterBlock:
        labels, index = partition(spec, self.grid)
        slots = []
        for number, label in enumerate(labels):
            slot = Slot(f"{symbol}[{label}]", "loading", (1.0,), squared=squared, default=1.0)
            if number < spec.normalize:
                slot = replace(slot, normalized=1.0)
            slots.append(slot)
        if spec.tie_last and len(slots) > max(spec.normalize, 1):
            slots[-1] = replace(slots[-1], tie=slots[-2].name)
        return self.add(*slots, index=index.astype(np.int32))

    def moving_average(
        self, coefficients: ParameterBlock, variance: ParameterBlock, stationary: bool
    ) -> None:
        """Record a moving average. Its roots can be reflected only if its variance stays put."""
        by_period = variance.index is not None and variance.index.shape[1] > 1
        changes_over_time = by_period or variance.basis is not None
        variances = self.names(variance) if stationary and not changes_over_time else ()
        self.moving_averages.append(MovingAverage(self.names(coefficients), variances))
