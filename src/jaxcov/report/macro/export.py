"""From a steady model to its Markov chain."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from jaxtyping import Float

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import JaxcovError, Notice, listing, option, require_choice, require_count
from jaxcov.report.macro import discretize
from jaxcov.report.macro.chain import ChainTiming, MarkovChain, largest_gap, with_notices
from jaxcov.report.macro.discretize import FiniteChain
from jaxcov.report.macro.entropy import FEWEST_STATES, entropy, higher_moments
from jaxcov.report.macro.long_periods import LongPeriod, lengthened
from jaxcov.report.macro.processes import ScalarProcess, life_cycle, process_covariance
from jaxcov.report.macro.shock_distributions import NORMAL
from jaxcov.report.macro.steady import SteadyModel, loss_notices
from jaxcov.runtime.memory import require_memory

# The default number of states for an autoregression or a walk.
_PERSISTENT_STATES = 7
# Three Gauss-Hermite nodes give a type or white noise the first five moments of a normal.
_OTHER_STATES = 3
# A part's transitions grow with the square of its states.
_MOST_STATES = 500
# A stationary chain's covariances are checked up to this lag.
_STATIONARY_LAGS = 20
# This is ten years of months.
_LONGEST_STEP = 120
# A chain that misses a covariance or a higher moment by more than this share gets a warning.
_TOLERATED_GAP = 0.05


@dataclass(frozen=True, kw_only=True)
class ChainOptions:
    """The options of `Result.markov_chain`, which describes them."""

    states: int | Mapping[str, int]
    method: str
    width: float
    ages: int | None
    stationary: bool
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
        if isinstance(self.states, Mapping):
            for count in self.states.values():
                _require_states(count, fewest=1)  # one state leaves a type out
        else:
            _require_states(self.states, fewest=2)
        if self.ages is not None:
            require_count("ages", self.ages, 2)
            if self.stationary:
                raise JaxcovError("A stationary chain has no ages. Leave one of the two out.")
        if not (isinstance(self.width, Real) and 0 < float(self.width) < np.inf):
            raise JaxcovError(f"width must be a positive number, such as 3, not {self.width!r}.")

    def uses_entropy(self, process: ScalarProcess) -> bool:
        """Whether a part goes by entropy. Gauss-Hermite nodes have a normal's moments already."""
        if self.method != "entropy":
            return False
        return process.is_persistent or process.distribution is not None

    def states_of(self, process: ScalarProcess) -> int:
        """Choose a part's number of states. A single number is for the persistent parts."""
        needs_many = process.is_persistent or self.uses_entropy(process)
        usual = _PERSISTENT_STATES if needs_many else _OTHER_STATES
        if isinstance(self.states, Mapping):
            return self.states.get(process.name, usual)
        return self.states if process.is_persistent else usual


def _require_states(count: int, fewest: int) -> None:
    require_count("The number of states", count, fewest)
    if count > _MOST_STATES:
        raise JaxcovError(f"A part may have at most {_MOST_STATES} states, not {count}.")


def make_chain(steady: SteadyModel, options: ChainOptions) -> MarkovChain:
    """Split the model into scalar processes, and discretize each."""
    step = options.step
    period = LongPeriod(step, options.observed)
    ages = options.ages
    if ages is None:
        fewest = 3 if step == 1 else 2
        ages = max(steady.ages // step, fewest)
    require_room(ages * step)

    processes, target = _processes(steady, ages, options)
    names = [process.name for process in processes]
    processes, target, type_notices = _without_single_types(processes, target, options)
    wanted = [process.name for process in processes]
    processes = lengthened(processes, period)
    if isinstance(options.states, Mapping):
        known = dict.fromkeys(names + [process.name for process in processes])
        for name in options.states:
            require_choice("part", name, known)

    bare = {process.name: _discretized(process, options) for process in processes}
    calendar = steady.grid.calendar
    unit = calendar.unit if step == 1 else f"{step} {calendar.unit}s"
    timing = ChainTiming(calendar, period, None if options.stationary else ages, steady.first_wave)
    chain = MarkovChain(
        _chains={each.name: _as_earnings(bare[each.name], each, options) for each in processes},
        _targets={each.name: process_covariance(each) for each in processes},
        _target=period.of_covariance(target),
        _title=f"{options.method.title()} chain for {steady.model.name}, by {unit}",
        _timing=timing,
        _notices=(),
    )

    notices = [
        *_notices(steady, chain, options),
        *_period_notices(steady, chain, wanted, options),
        *type_notices,
        *_several_distributions(processes, options),
    ]
    for process in processes:
        if options.uses_entropy(process):
            notices += _higher_moment_notices(process, bare[process.name], options)
    return with_notices(chain, tuple(vetted(notices, options.accepted)))


def require_room(periods: int) -> None:
    """Refuse a life so long that its covariances would not fit in memory."""
    require_memory(200 * periods**2, f"A chain over {periods:,} ages", "Use fewer ages")


def _processes(
    steady: SteadyModel, ages: int, options: ChainOptions
) -> tuple[list[ScalarProcess], Float[np.ndarray, "periods periods"]]:
    """Find the model's processes over the fit's own periods, and the covariance of their sum."""
    # A stationary chain first looks at the data's ages, to see that no variance depends on them.
    periods = max(steady.ages, 3) if options.stationary else ages * options.step
    processes, target = life_cycle(steady, periods)
    if not processes:
        raise JaxcovError("Every variance is 0, so there is no chain. Check the values.")
    if len({process.name for process in processes}) < len(processes):
        raise JaxcovError("Two parts of this model have one name. Give each component its own.")
    if options.stationary:
        periods = (_STATIONARY_LAGS + 1) * options.step
        processes = [_stationary(process, periods) for process in processes]
        target = np.sum([process_covariance(process) for process in processes], axis=0)
    return processes, target


def _without_single_types(
    processes: list[ScalarProcess],
    target: Float[np.ndarray, "periods periods"],
    options: ChainOptions,
) -> tuple[list[ScalarProcess], Float[np.ndarray, "periods periods"], list[Notice]]:
    """Leave out each type that has one state, for a model that is solved once for each type."""
    kept = []
    notices = []
    for process in processes:
        if options.states_of(process) > 1:
            kept.append(process)
            continue
        if not process.is_fixed or len(processes) == 1:
            raise JaxcovError(f"The number of states of {process.name!r} must be at least 2.")
        own = process_covariance(process)
        target = target - own
        message = f"The type {process.name} is left out. Its variance at entry is {own[0, 0]:.6g}."
        notices.append(Notice("left_out", message, warning=False))
    return kept, target, notices


def _several_distributions(
    processes: list[ScalarProcess], options: ChainOptions
) -> Iterator[Notice]:
    """Raise a doubt about a stationary chain with fixed types."""
    types = [process.name for process in processes if process.is_fixed]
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


def _stationary(process: ScalarProcess, ages: int) -> ScalarProcess:
    """Start a process from its long-run variance, `var_shock / (1 - rho^2)`."""
    if process.varies:
        raise JaxcovError(
            f"In the part {process.name!r}, rho depends on experience, so this process has no "
            f"stationary chain. Leave out {option('stationary', True)}."
        )
    lags = len(process.weights) - 1
    after_entry = process.shocks[lags + 1 :]
    grows = np.ptp(process.scale) > 0 or (np.abs(process.rho) >= 1 and not process.is_fixed)
    if grows or np.ptp(after_entry) > 1e-12 * after_entry.max():
        raise JaxcovError(
            f"The variance of the part {process.name!r} "
            f"{'grows without limit' if grows else 'depends on experience'}, so this process has "
            f"no stationary chain. Leave out {option('stationary', True)}."
        )
    variance = after_entry[-1]
    shocks = np.full(lags + ages, variance)
    shocks[0] = process.shocks[0] if process.is_fixed else variance / (1 - process.rho**2)
    return replace(process, shocks=shocks, scale=np.ones(ages))


def _discretized(process: ScalarProcess, options: ChainOptions) -> FiniteChain:
    """Discretize the AR(1) that drives a process, without its lags and its scale."""
    states = options.states_of(process)
    rho = process.rho
    shocks = process.shocks
    require_memory(
        24 * len(shocks) * int(states) ** (2 * len(process.weights)),
        f"The chain for {process.name!r}",
        "Use fewer states",
    )
    if options.uses_entropy(process):
        if states < FEWEST_STATES:
            raise JaxcovError(
                f"Four moments need at least {FEWEST_STATES} states, but {process.name!r} has "
                f"{states}. Give it more, or use {option('method', 'rouwenhorst')}."
            )
        chain = entropy(rho, shocks, states, options.width, process.distribution or NORMAL)
    elif process.is_fixed and options.stationary:
        return discretize.equal_types(shocks, states)
    elif not process.is_persistent:
        return discretize.quadrature(rho, shocks, states)
    elif options.method == "rouwenhorst":
        return discretize.rouwenhorst(rho, shocks, states)
    else:
        chain = discretize.tauchen(rho, shocks, states, options.width)
    if options.stationary and process.is_persistent:
        chain = chain._replace(initial=_long_run(chain.transition[0]))
    return chain


def _as_earnings(chain: FiniteChain, process: ScalarProcess, options: ChainOptions) -> FiniteChain:
    """Turn the chain of a process's AR(1) into that of its part of log earnings."""
    chain = discretize.with_lags(chain, process.weights)
    chain = chain._replace(grid=chain.grid * process.scale[:, None])
    return discretize.with_mean_one(chain) if options.mean_one else chain


def _long_run(step: Float[np.ndarray, "states states"]) -> Float[np.ndarray, " states"]:
    """Find the stationary distribution, or refuse a chain in which nobody moves."""
    with np.errstate(all="ignore"):
        shares = discretize.long_run(step)
    if not np.isfinite(shares).all():
        raise JaxcovError(
            "The grid's steps are so much wider than the shocks that no one ever moves. Use more "
            f"states, or {option('method', 'rouwenhorst')}."
        )
    return shares


def _notices(steady: SteadyModel, chain: MarkovChain, options: ChainOptions) -> Iterator[Notice]:
    """Say what the chain leaves out or assumes, and warn if it misses the model's covariances."""
    remedy = f"{option('method', 'entropy')} keeps the skewness and kurtosis."
    yield from loss_notices(steady, options.method == "entropy", remedy)
    for notice in steady.notices:
        if not (options.stationary and notice.code == "restarted"):
            yield notice
    if len(steady.risks.components) < len(steady.model.components):
        yield Notice("left_out", "Measurement error is no risk, so it is left out.", False)
    if steady.grid.differenced and not any(n.endswith("var_alpha") for n in steady.params):
        yield Notice("left_out", "A fit to changes has no fixed effect, nor has this.", False)
    if not options.stationary and (options.ages or 2) * options.step > steady.ages:
        message = f"The data ends at experience {steady.ages - 1}; later ages are extrapolated."
        yield Notice("extrapolated", message, warning=False)
    if options.mean_one:
        yield Notice("mean_one", "The mean of exp(grid) is 1 at every age.", warning=False)
    gap = largest_gap(chain)
    if gap > _TOLERATED_GAP:
        remedy = f"Use more states, or {option('method', 'rouwenhorst')}."
        if max(map(largest_gap, chain.parts.values())) < gap / 2:
            remedy = f"That comes from the long period, so use a shorter {option('step')}"
            remedy += f", or {option('observed', 'last')}." if options.observed == "mean" else "."
        yield Notice("chain_gap", f"The chain misses a covariance by {gap:.0%}. {remedy}")


def _period_notices(
    steady: SteadyModel, chain: MarkovChain, names: Iterable[str], options: ChainOptions
) -> Iterator[Notice]:
    """Say how a long period was made, and which of the parts in `names` it has left empty."""
    if options.step > 1:
        units = f"{options.step} {steady.grid.calendar.unit}s"
        message = f"A period's log earnings are the {options.observed} of its {units}' logs."
        if gone := [name for name in names if name not in chain.parts]:
            message += f" That leaves no variance for the part {listing(gone)}."
        yield Notice("long_period", message, warning=False)


def _higher_moment_notices(
    process: ScalarProcess, chain: FiniteChain, options: ChainOptions
) -> Iterator[Notice]:
    """Set the skewness and kurtosis of a part's shocks beside the fit's."""
    fitted = process.distribution
    if fitted is None:
        return
    shocks = process.shocks.copy()
    if options.stationary and process.is_persistent:
        shocks[0] = 0  # the long-run distribution is not a shock's
    own = higher_moments(chain, process.rho, shocks, fitted)
    message = (
        f"The {process.name} shocks have skewness {own.skewness:z.2f} and kurtosis "
        f"{own.kurtosis:.2f}, where the fit implies {fitted.skewness:z.2f} and "
        f"{fitted.kurtosis:.2f}."
    )
    if np.isinf(fitted.kurtosis):
        yield Notice("chain_gap", f"{message} No finite chain has such tails.")
    elif own.gap > _TOLERATED_GAP:
        yield Notice("chain_gap", f"{message} Give that part more states.")
    else:
        yield Notice("higher_moments", message, warning=False)
