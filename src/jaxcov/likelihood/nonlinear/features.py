"""What the literature reads off a transition: equations (N6) and (N7).

Ranks of the state are those of everyone observed, at all ages together. The fit finds their states
once, and they are then taken as given.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.facts.persistence import SHARES
from jaxcov.inference.delta import Linearization, unscored_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.uncertainty import parameter_draws
from jaxcov.likelihood.nonlinear.filter import Filter, StateGrid
from jaxcov.likelihood.nonlinear.likelihood import filter_of, filter_values
from jaxcov.models.bound import BoundModel
from jaxcov.models.markov_laws import Scalar, Transition, Values
from jaxcov.models.model import bind
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64

MEDIAN = 5  # its position among the twelfths
_OUTER_AND_MEDIAN = np.array([0, MEDIAN, -1])
_STATES = 192  # of the grid that carries a shock forward
_REACH = 10.0  # of that grid, in standard deviations of earnings


class Landmarks(NamedTuple):
    """Where in the data the process is read. A result saves these."""

    states: list[float]  # at the twelfths of their distribution
    sd: float  # of earnings
    youngest: int  # experience, in periods
    mean_experience: float
    oldest: int


def states_at_twelfths(grid: StateGrid, occupied: Float[np.ndarray, " states"]) -> list[float]:
    """Interpolate in normal scores, in which the quantiles lie near a line."""
    below = (occupied.cumsum() - occupied / 2) / occupied.sum()
    scores = scipy.special.ndtri(np.clip(below, 1e-12, 1 - 1e-12))
    return np.interp(scipy.special.ndtri(SHARES), scores, grid.states).tolist()


def _quantiles(
    transition: Transition, values: Values, old: Float[Array, " old"], h: Scalar
) -> Float[Array, "old twelfths"]:
    def one(rank: Scalar, state: Scalar) -> Scalar:
        near = transition.quantile(values, rank, state, h)
        return transition.polished(values, near, rank, state, h)

    return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(jnp.asarray(SHARES), old)


class Shape(NamedTuple):
    """Equation (N6), by the rank of the old state, and that of the shock."""

    persistence: Any
    mean_persistence: Any
    dispersion: Any
    skewness: Any


def _shape(process: Filter, values: Values, old: Float[Array, " old"]) -> Float[Array, " numbers"]:
    """Give the fields of `Shape` at the filter's first age, end to end."""
    transition = process.transition
    own, *_ = process.split(values)
    h = process.ages[0]

    def cdf(new: Scalar, state: Scalar) -> Scalar:
        return transition.cdf(transition.indices(own, state, h), new, state, h)

    new = _quantiles(transition, own, old, h)
    by_new, by_old = jax.vmap(jax.vmap(jax.grad(cdf, (0, 1)), (0, None)))(new, old)
    persistence = -by_old / by_new
    low, median, high = new[:, _OUTER_AND_MEDIAN].T
    skewness = (high + low - 2 * median) / (high - low)
    return jnp.concatenate([persistence.ravel(), persistence.mean()[None], high - low, skewness])


def _responses(
    process: Filter, values: Values, old: Float[Array, " old"]
) -> Float[Array, " old*2*ages"]:
    """Give equation (N7) at each of the filter's ages, for shocks at the first."""
    own, *_ = process.split(values)
    states = process.grid.states
    shocked = _quantiles(process.transition, own, old, process.ages[0])[:, _OUTER_AND_MEDIAN]
    paths = shocked.reshape(1, -1)

    def move_on(shares: Float[Array, "states paths"], h: Scalar) -> tuple[Array, Array]:
        moved = process.moves(own, states, h) @ shares
        return moved, states @ moved

    if len(process.ages) > 1:
        shares = process.moves(own, shocked.ravel(), process.ages[1])
        _, later = jax.lax.scan(move_on, shares, process.ages[2:])
        paths = jnp.vstack([paths, states @ shares, later])
    after_low, after_median, after_high = paths.T.reshape(len(old), 3, -1).swapaxes(0, 1)
    return jnp.stack([after_low - after_median, after_high - after_median], axis=1).ravel()


_Feature = Callable[[Filter, Values, Float[Array, " old"]], Float[Array, " numbers"]]
_FEATURES: dict[str, _Feature] = {"shape": _shape, "responses": _responses}


@compiling.kernel
def _evaluated(
    name: str, process: Filter, stack: Float[AnyArray, "draws values"], old: Float[AnyArray, " old"]
) -> Float[Array, "draws numbers"]:
    return jax.lax.map(lambda values: _FEATURES[name](process, values, old), stack)


@compiling.kernel
def _linearized(
    name: str, process: Filter, values: Values, old: Float[AnyArray, " old"]
) -> tuple[Float[Array, "numbers values"], Float[Array, " numbers"]]:
    def twice(at: Values) -> tuple[Array, Array]:
        numbers = _FEATURES[name](process, at, old)
        return numbers, numbers

    return jax.jacfwd(twice, has_aux=True)(values)


@dataclass(frozen=True, eq=False)
class FittedProcess:
    """A fit's process, which tables, figures and chains are read from. It needs no data."""

    findings: Findings

    @cached_property
    def bound(self) -> BoundModel:
        dates = self.findings.dates
        model = self.findings.fitted_model()
        return bind(model, dates.cell_map.cells, dates.grid, constrained=False)

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(**self.findings.details["_landmarks"])

    @property
    def step(self) -> int:
        """The periods from one wave to the next."""
        return self.findings.details["step"]

    @property
    def x(self) -> Float[np.ndarray, " k"]:
        return np.array([self.findings.params[name] for name in self.bound.names])

    def on_grid(self, ages: Int[np.ndarray, " ages"], n_states: int = _STATES) -> Filter:
        sd = self.landmarks.sd
        return filter_of(
            self.bound, StateGrid.across(-_REACH * sd, _REACH * sd, sd, n_states), ages
        )

    def age_of_shock(self, experience: float | None) -> float:
        """Check that the data has moves into this experience. None stands for the mean."""
        youngest = self.landmarks.youngest + self.step
        oldest = self.landmarks.oldest
        if experience is None:
            return max(self.landmarks.mean_experience, youngest)
        if isinstance(experience, bool) or not isinstance(experience, int | float | np.number):
            raise JaxcovError(f"experience must be a number of periods, not {experience!r}.")
        if not youngest <= experience <= oldest:
            raise JaxcovError(
                f"The data has shocks at experience {youngest} to {oldest}, and not at "
                f"{experience:g}. Choose one of those."
            )
        return float(experience)

    def by_age(
        self, name: str, experience: float | Iterable[float] | None, level: float
    ) -> pd.DataFrame:
        """Tabulate the "responses", or a field of `Shape`, at one experience or several."""
        ages = list(experience) if isinstance(experience, Iterable) else [experience]
        if not ages:
            raise JaxcovError("Give at least one experience, or None for the mean.")
        if name == "responses":
            tables = [self.responses(age, level) for age in ages]
        else:
            tables = [getattr(self.shape(age, level), name) for age in ages]
        return pd.concat(tables, ignore_index=True)

    @property
    def three_ages(self) -> list[float]:
        """An early, a middle and a late age of the data, or one if nothing is known of age."""
        if not self.findings.dates.scheme.has_experience:
            return [self.age_of_shock(None)]
        ends = (self.landmarks.youngest + self.step, self.landmarks.oldest)
        return np.unique(np.round(np.quantile(ends, [1 / 6, 1 / 2, 5 / 6]))).tolist()

    def shape(self, experience: float | None, level: float) -> Shape:
        """Tabulate persistence, dispersion and skewness for a shock at this experience."""
        h = self.age_of_shock(experience)
        states = np.array(self.landmarks.states)
        table = self._table("shape", np.array([h]), states, level)
        ranks = pd.DataFrame({"experience": h, "rank": SHARES, "state": states})
        cells = ranks.merge(pd.DataFrame({"shock": SHARES}), how="cross")
        labels = [cells, pd.DataFrame({"experience": [h]}), ranks, ranks]
        ends = np.cumsum([len(each) for each in labels])
        tables = []
        for own, end in zip(labels, ends, strict=True):
            tables.append(own.join(table.iloc[end - len(own) : end].reset_index(drop=True)))
        return Shape(*tables)

    def responses(self, experience: float | None, level: float) -> pd.DataFrame:
        """Tabulate the responses to a low and a high shock, up to the oldest age in the data."""
        h = self.age_of_shock(experience)
        after = np.arange(0, int(self.landmarks.oldest - h) + 1, self.step)
        states = np.array(self.landmarks.states)[_OUTER_AND_MEDIAN]
        columns = {"rank": SHARES[_OUTER_AND_MEDIAN], "shock": SHARES[[0, -1]], "after": after}
        labels = pd.MultiIndex.from_product(columns.values(), names=columns).to_frame(index=False)
        labels.insert(0, "experience", h)
        return labels.join(self._table("responses", h + after, states, level))

    @in_float64
    def _table(
        self, name: str, ages: np.ndarray, old: Float[np.ndarray, " old"], level: float
    ) -> pd.DataFrame:
        """Estimate one of the `_FEATURES`, with the fit's own kind of intervals."""
        findings = self.findings
        process = self.on_grid(ages)
        values, by_coordinates = filter_values(self.bound, self.x)
        by_values, numbers = jax.device_get(_linearized(name, process, values, old))
        is_coordinate = np.array(self.bound.names)[:, None] == np.array(list(findings.params))
        line = Linearization(numbers, by_values @ by_coordinates @ is_coordinate)
        draws = parameter_draws(findings)
        if draws is not None:
            stack = np.array([filter_values(self.bound, x)[0] for x in draws @ is_coordinate.T])
            draws = np.asarray(_evaluated(name, process, stack, old))
        rows = list(map(str, range(len(numbers))))
        table = unscored_table(findings, rows, line, draws, level)
        return table[["estimate", "std_error", "lower", "upper"]].reset_index(drop=True)
