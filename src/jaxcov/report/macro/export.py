"""From a fit to its Markov chain."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice, require_count
from jaxcov.inference.findings import Findings
from jaxcov.report.macro import discretize
from jaxcov.report.macro.chain import MarkovChain, Timing, largest_gap, with_notices
from jaxcov.report.macro.discretize import Chain
from jaxcov.report.macro.entropy import FEWEST_STATES, entropy, higher_moments
from jaxcov.report.macro.factors import Factor, factor_covariance, life_cycle
from jaxcov.report.macro.long_periods import LongPeriod, lengthened
from jaxcov.report.macro.shapes import NORMAL
from jaxcov.report.macro.steady import Steady, hold_still, loss_notices
from jaxcov.runtime.memory import require_memory

_PERSISTENT_STATES, _OTHER_STATES, _MOST_STATES = 7, 3, 500
_STATIONARY_LAGS, _LONGEST_STEP = 20, 120
_TOLERATED_GAP = 0.05


@dataclass(frozen=True, kw_only=True)
class ChainOptions:
    states: int | Mapping[str, int]
    method: str
    width: float
    ages: int | None
    stationary: bool
    period: Any
    cohort: Any
    step: int
    observed: str
    mean_one: bool
    accepted: frozenset[str]

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("rouwenhorst", "tauchen", "entropy"))
        require_choice("way of observing", self.observed, ("mean", "last"))
        require_count("step", self.step, 1)
        if self.step > _LONGEST_STEP:
            raise JaxcovError(f"step may be at most {_LONGEST_STEP} periods, not {self.step}.")
        by_part = isinstance(self.states, Mapping)
        for count in self.states.values() if isinstance(self.states, Mapping) else [self.states]:
            require_count("The number of states", count, 1 if by_part else 2)
            if count > _MOST_STATES:
                raise JaxcovError(f"A part may have at most {_MOST_STATES} states, not {count}.")
        if self.ages is not None:
            require_count("ages", self.ages, 2)
            if self.stationary:
                raise JaxcovError("A stationary chain has no ages. Leave one of the two out.")
        if not (isinstance(self.width, Real) and 0 < float(self.width) < np.inf):
            raise JaxcovError(f"width must be a positive number, such as 3, not {self.width!r}.")

    def tilts(self, factor: Factor) -> bool:
        """Whether it goes by entropy. Gauss-Hermite nodes have a normal's moments already."""
        return self.method == "entropy" and (factor.is_persistent or factor.shape is not None)

    def states_of(self, factor: Factor) -> int:
        usual = _PERSISTENT_STATES if factor.is_persistent or self.tilts(factor) else _OTHER_STATES
        if not isinstance(self.states, Mapping):
            return self.states if factor.is_persistent else usual
        return self.states.get(factor.name, usual)


def make_chain(findings: Findings, options: ChainOptions) -> MarkovChain:
    steady = hold_still(findings, options.period, options.cohort)
    step, period = options.step, LongPeriod(options.step, options.observed)
    ages = options.ages or max(steady.ages // step, 3 if step == 1 else 2)
    require_memory(200 * (ages * step) ** 2, f"A chain over {ages:,} ages", "Use fewer ages")
    factors, target = life_cycle(steady, max(steady.ages, 3) if options.stationary else ages * step)
    if not factors:
        raise JaxcovError("Every variance in this fit is 0, so it has no chain. Check the fit.")
    if len(names := {factor.name: None for factor in factors}) < len(factors):
        raise JaxcovError("Two parts of this model have one name. Give each component its own.")
    if options.stationary:
        factors = [_settled(factor, (_STATIONARY_LAGS + 1) * step) for factor in factors]
        target = np.sum([factor_covariance(factor) for factor in factors], axis=0)
    factors, target, types = _without_single_types(factors, target, options)
    wanted = [factor.name for factor in factors]
    factors = lengthened(factors, period)
    for name in options.states if isinstance(options.states, Mapping) else ():
        require_choice("part", name, names | {factor.name: None for factor in factors})
    bare = {factor.name: _discretized(factor, options) for factor in factors}
    calendar = steady.grid.calendar
    unit = calendar.unit if step == 1 else f"{step} {calendar.unit}s"
    scheme = findings.moments.scheme
    is_dated = findings.moments.n_people and not scheme.has_experience
    first_wave = scheme.calendar.label(scheme.waves[0]) if is_dated else None
    chain = MarkovChain(
        {factor.name: _as_earnings(bare[factor.name], factor, options) for factor in factors},
        {factor.name: factor_covariance(factor) for factor in factors},
        period.of_covariance(target),
        f"{options.method.title()} chain for {steady.model.name}, by {unit}",
        Timing(calendar, period, None if options.stationary else ages, first_wave),
        (),
    )
    notices = [*_notices(steady, chain, options), *_period_notices(steady, chain, wanted, options)]
    notices += [*types, *_several_distributions(factors, options)]
    for factor in filter(options.tilts, factors):
        notices += _shape_notices(factor, bare[factor.name], options)
    return with_notices(chain, tuple(vetted(notices, options.accepted)))


def _without_single_types(
    factors: list[Factor], target: np.ndarray, options: ChainOptions
) -> tuple[list[Factor], np.ndarray, list[Notice]]:
    """A type with one state is left out, for a model that is solved once for each type."""
    kept, notices = [], []
    for factor in factors:
        if options.states_of(factor) > 1:
            kept.append(factor)
            continue
        if not factor.is_fixed or len(factors) == 1:
            raise JaxcovError(f"The number of states of {factor.name!r} must be at least 2.")
        own = factor_covariance(factor)
        target = target - own
        message = f"The type {factor.name} is left out. Its variance at entry is {own[0, 0]:.6g}."
        notices.append(Notice("left_out", message, warning=False))
    return kept, target, notices


def _several_distributions(factors: list[Factor], options: ChainOptions) -> Iterator[Notice]:
    types = [factor.name for factor in factors if factor.is_fixed]
    if options.stationary and types:
        message = (
            f"Nobody ever changes their type {listing(types)}, so this chain has several "
            "stationary distributions, and a solver that finds one itself may take a wrong one."
        )
        single = option("states", {types[0]: 1})
        remedy = (
            f"Leave the type out by giving it one state, as in {single}, and solve your model for "
            "each. Or give your solver the chain's own initial shares."
        )
        yield Doubt("fixed_types", message, remedy=remedy)


def _settled(factor: Factor, ages: int) -> Factor:
    """The same factor, started from its long-run variance."""
    later, lags = factor.shocks[len(factor.weights) :], len(factor.weights) - 1
    grows = np.ptp(factor.scale) > 0 or (abs(factor.rho) >= 1 and not factor.is_fixed)
    if grows or np.ptp(later) > 1e-12 * later.max():
        raise JaxcovError(
            f"The variance of the part {factor.name!r} "
            f"{'grows without limit' if grows else 'depends on experience'}, so this process has "
            f"no stationary chain. Leave out {option('stationary', True)}."
        )
    shocks = np.full(lags + ages, later[-1])
    shocks[0] = factor.shocks[0] if factor.is_fixed else later[-1] / (1 - factor.rho**2)
    return replace(factor, shocks=shocks, scale=np.ones(ages))


def _discretized(factor: Factor, options: ChainOptions) -> Chain:
    """Its AR(1) alone."""
    states, rho, shocks = options.states_of(factor), factor.rho, factor.shocks
    require_memory(
        24 * len(shocks) * int(states) ** (2 * len(factor.weights)),
        f"The chain for {factor.name!r}",
        "Use fewer states",
    )
    if options.tilts(factor):
        if states < FEWEST_STATES:
            raise JaxcovError(
                f"Four moments need at least {FEWEST_STATES} states, but {factor.name!r} has "
                f"{states}. Give it more, or use {option('method', 'rouwenhorst')}."
            )
        chain = entropy(rho, shocks, states, options.width, factor.shape or NORMAL)
    elif factor.is_fixed and options.stationary:
        return discretize.equal_types(shocks, states)
    elif not factor.is_persistent:
        return discretize.quadrature(rho, shocks, states)
    elif options.method == "rouwenhorst":
        return discretize.rouwenhorst(rho, shocks, states)
    else:
        chain = discretize.tauchen(rho, shocks, states, options.width)
    if options.stationary and factor.is_persistent:
        chain = chain._replace(initial=_long_run(chain.transition[0]))
    return chain


def _as_earnings(chain: Chain, factor: Factor, options: ChainOptions) -> Chain:
    chain = discretize.with_lags(chain, factor.weights)
    chain = chain._replace(grid=chain.grid * factor.scale[:, None])
    return discretize.with_mean_one(chain) if options.mean_one else chain


def _long_run(step: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        shares = discretize.long_run(step)
    if not np.isfinite(shares).all():
        raise JaxcovError(
            "The grid's steps are so much wider than the shocks that no one ever moves. Use more "
            f"states, or {option('method', 'rouwenhorst')}."
        )
    return shares


def _notices(steady: Steady, chain: MarkovChain, options: ChainOptions) -> Iterator[Notice]:
    remedy = f"{option('method', 'entropy')} keeps the skewness and kurtosis."
    yield from loss_notices(steady, options.method == "entropy", remedy)
    yield from (n for n in steady.notices if not (options.stationary and n.code == "restarted"))
    if len(steady.risks) < len(steady.model.components):
        yield Notice("left_out", "Measurement error is no risk, so it is left out.", False)
    if steady.grid.differenced and not any(n.endswith("var_alpha") for n in steady.params):
        yield Notice("left_out", "A fit to changes has no fixed effect, nor has this.", False)
    if not options.stationary and (options.ages or 2) * options.step > steady.ages:
        message = f"The data ends at experience {steady.ages - 1}; later ages are extrapolated."
        yield Notice("extrapolated", message, warning=False)
    if options.mean_one:
        yield Notice("mean_one", "The mean of exp(grid) is 1 at every age.", warning=False)
    if (gap := largest_gap(chain)) > _TOLERATED_GAP:
        remedy = f"Use more states, or {option('method', 'rouwenhorst')}."
        if max(map(largest_gap, chain.parts.values())) < gap / 2:
            remedy = f"That comes from the long period, so use a shorter {option('step')}"
            remedy += f", or {option('observed', 'last')}." if options.observed == "mean" else "."
        yield Notice("chain_gap", f"The chain misses a covariance by {gap:.0%}. {remedy}")


def _period_notices(
    steady: Steady, chain: MarkovChain, names: Iterable[str], options: ChainOptions
) -> Iterator[Notice]:
    if options.step > 1:
        units = f"{options.step} {steady.grid.calendar.unit}s"
        message = f"A period's log earnings are the {options.observed} of its {units}' logs."
        if gone := [name for name in names if name not in chain.parts]:
            message += f" That leaves no variance for the part {listing(gone)}."
        yield Notice("long_period", message, warning=False)


def _shape_notices(factor: Factor, chain: Chain, options: ChainOptions) -> Iterator[Notice]:
    if (shape := factor.shape) is None:
        return
    shocks = factor.shocks.copy()
    shocks[0] *= not (options.stationary and factor.is_persistent)  # the long run is no shock
    own = higher_moments(chain, factor.rho, shocks, shape)
    message = (
        f"The {factor.name} shocks have skewness {own.skewness:z.2f} and kurtosis "
        f"{own.kurtosis:.2f}, where the fit implies {shape.skewness:z.2f} and {shape.kurtosis:.2f}."
    )
    if np.isinf(shape.kurtosis):
        yield Notice("chain_gap", f"{message} No finite chain has such tails.")
    elif own.gap > _TOLERATED_GAP:
        yield Notice("chain_gap", f"{message} Give that part more states.")
    else:
        yield Notice("higher_moments", message, warning=False)
