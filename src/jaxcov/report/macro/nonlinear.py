"""A non-linear process as a finite Markov chain by age: equation (N10).

The persistent part's states are bins of its distribution at each age, in the manner of De Nardi,
Fella and Paz-Pardo (2020). Their probabilities come from a fine grid, with no simulation.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import eigh_tridiagonal
from scipy.special import ndtr, ndtri

from jaxcov.doubts import Doubt, vetted
from jaxcov.errors import JaxcovError, Notice, option, require_choice, require_count
from jaxcov.likelihood.nonlinear.features import FittedProcess
from jaxcov.likelihood.nonlinear.filter import Filter
from jaxcov.likelihood.nonlinear.likelihood import filter_values, terms_in_order
from jaxcov.models.markov_laws import Normals, Values
from jaxcov.report.macro import discretize
from jaxcov.report.macro.chain import ChainTiming, MarkovChain, largest_gap, with_notices
from jaxcov.report.macro.discretize import FiniteChain
from jaxcov.report.macro.export import ChainOptions
from jaxcov.report.macro.long_periods import LongPeriod
from jaxcov.runtime import compiling
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64

_FINE_STATES = 512
_USUAL_STATES = (25, 5)  # of the persistent part and the transitory one
_MOST_STATES = (128, 15)
_TOLERATED_GAP = 0.05  # in a covariance
_TOLERATED_KURTOSIS = 0.25  # as a share of the process's


@in_float64
def nonlinear_chain(
    fitted: FittedProcess, options: ChainOptions, period: object, cohort: object
) -> MarkovChain:
    """Build the chain from entry. `period` and `cohort` are only to be refused."""
    _refuse_linear_options(options, period, cohort)
    step = _chain_step(fitted.step, options)
    n_ages = options.ages or max((fitted.landmarks.oldest + 1) // step, 2)
    experience = np.arange(step - 1, n_ages * step, fitted.step)
    require_memory(
        24 * len(experience) * _FINE_STATES**2, f"A chain over {n_ages:,} ages", "Use fewer ages"
    )
    process = fitted.on_grid(experience, _FINE_STATES)
    values, _ = filter_values(fitted.bound, fitted.x)
    initial, moves, normals = jax.device_get(_tables(process, values))
    waves = step // fitted.step  # in one of the chain's periods
    steps = [reduce(np.matmul, moves[i : i + waves]) for i in range(0, len(moves), waves)]
    fine = FiniteChain(np.tile(process.grid.states, (n_ages, 1)), np.array(steps), initial)
    noises = [Normals(*each) for each in zip(*normals, strict=True)][::waves]

    names = [fitted.bound.parts[term] for term in terms_in_order(fitted.bound)]
    n_persistent, n_transitory = _states(options.states, names)
    chains = [_binned(fine, n_persistent), _noise_chain(noises, n_transitory)]
    targets = [discretize.covariances(fine), np.diag([_variance(each) for each in noises])]
    shown = list(map(discretize.with_mean_one, chains)) if options.mean_one else chains

    scheme = fitted.findings.dates.scheme
    unit = scheme.calendar.unit if step == 1 else f"{step} {scheme.calendar.unit}s"
    first_wave = None if scheme.has_experience else scheme.calendar.label(scheme.waves[0])
    chain = MarkovChain(
        _chains=dict(zip(names, shown, strict=True)),
        _targets=dict(zip(names, targets, strict=True)),
        _target=np.sum(targets, axis=0),
        _title=f"Quantile chain for {fitted.findings.model_name}, by {unit}",
        _timing=ChainTiming(scheme.calendar, LongPeriod(step, "last"), n_ages, first_wave),
        _notices=(),
    )
    notices = [*_age_notices(fitted, experience), *_checks(chain, chains[0], fine, options)]
    if process.absence is not None:
        message = "The chain leaves out the fit's waves with no earnings."
        remedy = "Their probability is in idle and its terms, for your own model to add."
        notices.append(Doubt("parts_left_out", message, remedy=remedy))
    return with_notices(chain, tuple(vetted(notices, options.accepted)))


def _refuse_linear_options(options: ChainOptions, period: object, cohort: object) -> None:
    is_given = {
        "method": options.method != "rouwenhorst",
        "width": options.width != 3,
        "stationary": options.stationary,
        "period": period is not None,
        "cohort": cohort is not None,
    }
    for name, given in is_given.items():
        if given:
            raise JaxcovError(
                f"A non-linear process has one chain, on its quantiles at each age, so "
                f"{option(name)} does not apply. Remove it."
            )


def _chain_step(own: int, options: ChainOptions) -> int:
    """A chain moves as often as the process does, or at every so many of its moves."""
    if options.step in (1, own):
        return own
    if options.step % own:
        raise JaxcovError(f"This process moves every {own} periods. Use a multiple as the step.")
    if options.observed != "last":
        raise JaxcovError(
            "The mean of a non-linear process over several waves is not Markov. Use "
            f"{option('observed', 'last')}."
        )
    return options.step


def _states(given: int | Mapping[str, int], names: list[str]) -> list[int]:
    """A single number is for the persistent part."""
    by_part = given if isinstance(given, Mapping) else {names[0]: given}
    for name in by_part:
        require_choice("part", name, names)
    counts = [by_part.get(name, usual) for name, usual in zip(names, _USUAL_STATES, strict=True)]
    for name, count, most in zip(names, counts, _MOST_STATES, strict=True):
        require_count(f"The number of states of {name!r}", count, 2)
        if count > most:
            raise JaxcovError(f"The part {name!r} may have at most {most} states, not {count}.")
    return counts


@compiling.kernel
def _tables(
    process: Filter, values: Values
) -> tuple[Float[Array, " states"], Float[Array, "ages-1 old new"], Normals]:
    of_transition, of_initial, of_noise, _ = process.split(values)
    states = process.grid.states
    moves = jax.lax.map(lambda h: process.moves(of_transition, states, h).T, process.ages[1:])
    noise = jax.vmap(lambda h: process.noise.at(process.noise.indices(of_noise, h)))(process.ages)
    return process.first_states(of_initial, process.ages[0]), moves, noise


def _binned(fine: FiniteChain, n_states: int) -> FiniteChain:
    """Lump a fine chain's states, and keep its variances and its covariances at one lag."""
    # For a normal, these shares lose the least variance: they are small in the tails.
    edges = ndtr(3**0.5 * ndtri(np.linspace(0, 1, n_states + 1)))
    shares = np.diff(edges)
    fine_shares = discretize.shares_by_age(fine)
    below = np.pad(fine_shares.cumsum(axis=1), ((0, 0), (1, 0)))
    # At each age, the share of people who are both in a bin and at a fine state.
    in_both = np.diff(np.clip(below[:, None], edges[:-1, None], edges[1:, None]))
    in_both *= (shares / in_both.sum(axis=2))[..., None]  # against rounding

    target = discretize.covariances(fine)
    grid = (in_both @ discretize.centred_grid(fine)[..., None])[..., 0] / shares
    grid *= np.sqrt(np.diag(target) / (grid**2 @ shares))[:, None]

    # A state too far out to have any share belongs to the nearer end.
    in_both[:, 0] += 1e-300 * (below[:, 1:] < 0.5)
    in_both[:, -1] += 1e-300 * (below[:, 1:] >= 0.5)
    bin_of_state = in_both / in_both.sum(axis=1, keepdims=True)
    joint = in_both[:-1] @ fine.transition @ bin_of_state[1:].mT

    # Lumping forgets where in its bin a state was. Staying put a little more often makes up for it.
    lumped = np.einsum("ai,aij,aj->a", grid[:-1], joint, grid[1:])
    if_staying = (grid[:-1] * grid[1:]) @ shares
    stays = np.clip((np.diag(target, 1) - lumped) / (if_staying - lumped), 0, 1)[:, None, None]
    transition = (1 - stays) * joint / joint.sum(axis=2, keepdims=True) + stays * np.eye(n_states)
    return FiniteChain(grid, transition, shares)


def _variance(mixture: Normals) -> float:
    return float(mixture.shares @ (mixture.means**2 + np.exp(2 * mixture.log_sds)))


def _noise_chain(mixtures: list[Normals], n_states: int) -> FiniteChain:
    grid, shares = np.array([_gauss_rule(each, n_states) for each in mixtures]).swapaxes(0, 1)
    return FiniteChain(grid, np.repeat(shares[1:, None], n_states, axis=1), shares[0])


def _gauss_rule(mixture: Normals, n_states: int) -> Float[np.ndarray, "2 states"]:
    """Find the values and probabilities that have a mixture's first `2 n_states - 1` moments.

    They follow from the recurrence of its orthogonal polynomials (Golub and Welsch 1969).
    """
    nodes, weights = hermegauss(2 * n_states)
    values = (mixture.means[:, None] + np.exp(mixture.log_sds)[:, None] * nodes).ravel()
    polynomial = np.sqrt(np.outer(mixture.shares, weights / weights.sum())).ravel()
    previous = np.zeros(len(values))
    centres = []
    norms = [0.0]
    for _ in range(n_states):
        centres.append(values @ polynomial**2)
        following = (values - centres[-1]) * polynomial - norms[-1] * previous
        norms.append(float(np.linalg.norm(following)))
        previous = polynomial
        polynomial = following / norms[-1]
    states, vectors = eigh_tridiagonal(centres, norms[1:-1])
    return np.array([states, vectors[0] ** 2])


class _Changes(NamedTuple):
    """The shape of the changes from one age to the next, over all ages."""

    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, chain: FiniteChain) -> _Changes:
        grid = discretize.centred_grid(chain)
        joint = discretize.shares_by_age(chain)[:-1, :, None] * chain.transition
        change = grid[1:, None] - grid[:-1, :, None]
        second = joint * change * change / len(joint)
        third = second * change
        return cls(third.sum() / second.sum() ** 1.5, (third * change).sum() / second.sum() ** 2)


def _checks(
    chain: MarkovChain, persistent: FiniteChain, fine: FiniteChain, options: ChainOptions
) -> Iterator[Notice]:
    """Set the chain beside the process that it came from, and warn if it is far off."""
    own = _Changes.of(persistent)
    wanted = _Changes.of(fine)
    message = (
        f"Changes in the persistent part have skewness {own.skewness:z.2f} and kurtosis "
        f"{own.kurtosis:.2f}, where the fit implies {wanted.skewness:z.2f} and "
        f"{wanted.kurtosis:.2f}."
    )
    if abs(own.kurtosis / wanted.kurtosis - 1) > _TOLERATED_KURTOSIS:
        yield Notice("chain_gap", f"{message} Give that part more states.")
    else:
        yield Notice("higher_moments", message, warning=False)
    gap = largest_gap(chain)
    if gap > _TOLERATED_GAP:
        yield Notice("chain_gap", f"The chain misses a covariance by {gap:.0%}. Use more states.")
    if options.mean_one:
        yield Notice("mean_one", "The mean of exp(grid) is 1 at every age.", warning=False)


def _age_notices(fitted: FittedProcess, experience: Int[np.ndarray, " ages"]) -> Iterator[Notice]:
    """Warn of ages that the data lacks, since a polynomial can go far astray there."""
    seen = fitted.landmarks
    if experience[0] < seen.youngest - fitted.step or experience[-1] > seen.oldest + fitted.step:
        message = (
            f"The chain runs from experience {experience[0]} to {experience[-1]}, but the data "
            f"only from {seen.youngest} to {seen.oldest}. The other ages are extrapolated."
        )
        yield Notice("extrapolated", message)
