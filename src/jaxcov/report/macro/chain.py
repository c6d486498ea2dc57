"""`MarkovChain`: what `Result.markov_chain` returns."""

import json
import math
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.boundary import public
from jaxcov.data.writing import write_table
from jaxcov.errors import JaxcovError, Notice, option, require_choice, require_count
from jaxcov.files import PathLike, replacing, write_text
from jaxcov.periods import Calendar
from jaxcov.report.macro.discretize import Chain, covariances, joint_grid, paths, shares_by_age
from jaxcov.report.macro.long_periods import LongPeriod
from jaxcov.runtime.memory import require_memory

# A file holds the joint transitions only up to this many numbers. The parts' are always there.
_MOST_SAVED = 2_000_000


class Timing(NamedTuple):
    calendar: Calendar  # the fit's
    period: LongPeriod
    ages: int | None  # None if it is stationary
    first_wave: str | None = None  # if that stands in for entry, so that no ages are known


@public
@dataclass(frozen=True, eq=False, repr=False)
class MarkovChain:
    """Log earnings, net of their profile, as a sum of independent finite chains.

    It comes from `Result.markov_chain`. `grid`, `transition` and `initial` are those of the sum, as
    in equation (40). A stationary chain has no axis of ages. Printing it says what was held or left
    out, and `Panel.check_chain` compares it with data.
    """

    _chains: Mapping[str, Chain]
    _targets: Mapping[str, np.ndarray]  # each part's covariance at each two ages
    _target: np.ndarray  # the model's
    _title: str
    _timing: Timing
    _notices: tuple[Notice, ...]

    @property
    def parts(self) -> dict[str, "MarkovChain"]:
        """Each independent chain by name. In a joint state, the last one varies fastest."""
        return {
            name: replace(self, _chains={name: chain}, _target=self._targets[name])
            for name, chain in self._chains.items()
        }

    @property
    def grid(self) -> np.ndarray:
        """Ages x states: log earnings. Age 0 is the period of entry."""
        grid = joint_grid(list(self._chains.values()))
        return (grid[0] if self._stationary else grid).copy()

    @property
    def transition(self) -> np.ndarray:
        """(Ages - 1) x states x states: `[h, i, j]` is the chance of `i` at `h` going to `j`."""
        require_memory(
            16 * self._n_transitions,
            f"A joint chain of {self._n_states:,} states",
            "Use fewer states, or the separate chains in .parts",
        )
        steps = [chain.transition for chain in self._chains.values()]
        ages = range(1 if self._stationary else len(self._target) - 1)
        joint = np.array([reduce(np.kron, [each[age] for each in steps]) for age in ages])
        return joint[0] if self._stationary else joint

    @property
    def initial(self) -> np.ndarray:
        """The share in each state at entry; for a stationary chain, at all times."""
        return reduce(np.kron, [chain.initial for chain in self._chains.values()]).copy()

    def check(self) -> pd.DataFrame:
        """Compare the chain's covariances with the model's. Both are exact, with no simulation.

        Returns:
            A row for each `age` and `lag`, in the chain's periods: the covariance of the `model`
            and of the `chain`, and the `gap` between them.
        """
        own = self._covariances()
        early, late = np.triu_indices(len(own))
        table = pd.DataFrame(
            {"age": early, "lag": late - early, "model": self._target[early, late]}
        )
        table = table.assign(chain=own[early, late], gap=lambda t: t.chain - t.model)
        return table[table["age"] == 0].drop(columns="age") if self._stationary else table

    def simulate(self, people: int, *, ages: int | None = None, seed: int = 0) -> pd.DataFrame:
        """Draw people's paths from entry, as a macro model would.

        Args:
            people: How many.
            ages: How many periods of each. The default is all; a stationary chain needs a number.
            seed: Decides the draws.

        Returns:
            A row for each `id` and `age`, with the `state`, counted from 0, and its value `y`.
        """
        own = self._timing.ages
        if (ages := own if ages is None else ages) is None:
            raise JaxcovError(
                f"A stationary chain never ends. Give a length with {option('ages')}."
            )
        require_count("people", people, 1)
        require_count("ages", ages, 1)
        require_count("The seed", seed, 0)
        if own is not None and ages > own:
            raise JaxcovError(f"This chain has {own} ages, not {ages}. Make one with more.")
        require_memory(80.0 * people * ages, f"{people:,} paths of {ages:,} ages", "Draw fewer")
        random = np.random.default_rng(seed)
        state, y = np.zeros((ages, people), np.int64), np.zeros((ages, people))
        for chain in self._chains.values():
            for age, drawn in enumerate(paths(chain, people, ages, random)):
                state[age] = state[age] * len(chain.initial) + drawn
                y[age] += chain.grid[0 if self._stationary else age, drawn]
        person, period = np.indices((people, ages)).reshape(2, -1)
        return pd.DataFrame(
            {"id": person + 1, "age": period, "state": state.T.ravel(), "y": y.T.ravel()}
        )

    def save(self, path: PathLike) -> None:
        """Write the chain for another program.

        Args:
            path: A .json, .npz or .mat file holds `grid`, `transition` and `initial`, and each
                part's with its name in front, as in `persistent_grid`. A .csv file has a row for
                each `age` and `state`: its `grid` value, the `level` of that, its `share` of
                people, and the chances `to_0`, `to_1`, ... of the next states.
        """
        suffix = Path(path).suffix.lower()
        require_choice("format for a chain", suffix, (".json", ".npz", ".mat", ".csv"))
        if suffix == ".csv":
            return write_table(self._table(), path)
        arrays: dict[str, Any] = {"about": np.array(str(self)), **self._arrays()}
        if suffix == ".json":
            record = {name: array.tolist() for name, array in arrays.items()}
            return write_text(path, json.dumps(record, allow_nan=False) + "\n")
        with replacing(path) as scratch, scratch.open("wb") as file:
            if suffix == ".npz":
                return np.savez_compressed(file, **arrays)
            from scipy.io import savemat

            return savemat(file, arrays, do_compression=True)

    def __repr__(self) -> str:
        return self._text(warn=True)

    def _text(self, warn: bool) -> str:
        sizes = ", ".join(f"{name} {len(c.initial)}" for name, c in self._chains.items())
        ages = f"ages 0 to {len(self._target) - 1}"
        if self._stationary:
            ages = "stationary"
        elif self._timing.first_wave:
            ages = f"{len(self._target)} periods from {self._timing.first_wave}"
        notices = [notice for notice in self._notices if warn or not notice.warning]
        lines = [
            f"{self._title}, {ages}: {self._n_states:,} states.",
            f"States by part: {sizes}.",
            f"Its covariances differ from the model's by at most {self._gap:.2%} of the variance.",
            *(("Warning: " if n.warning else "") + n.message for n in notices),
        ]
        return "\n".join(textwrap.fill(line, 96) for line in lines)

    @property
    def _stationary(self) -> bool:
        return self._timing.ages is None

    def _table(self) -> pd.DataFrame:
        size = self._n_states
        if self._n_transitions > _MOST_SAVED and len(self._chains) > 1:
            raise JaxcovError(
                f"A joint chain of {size:,} states is too large for one table. Save each of its "
                f"parts ({', '.join(self._chains)}), or use .npz or .mat, which hold them all."
            )
        grid, steps = self.grid.reshape(-1, size), self.transition.reshape(-1, size)
        by_part = [shares_by_age(chain) for chain in self._chains.values()]
        shares = [reduce(np.kron, [each[age] for each in by_part]) for age in range(len(grid))]
        age, state = np.indices(grid.shape).reshape(2, -1)
        table = pd.DataFrame({"age": age, "state": state, "grid": grid.ravel()})
        table = table.assign(level=np.exp(grid.ravel()), share=np.ravel(shares))
        table = table.join(pd.DataFrame(steps).add_prefix("to_"))
        return table.drop(columns="age") if self._stationary else table

    def _covariances(self) -> np.ndarray:
        return np.sum([covariances(chain) for chain in self._chains.values()], axis=0)

    @property
    def _gap(self) -> float:
        """The largest, as a share of the two ages' variances."""
        own, spread = self._covariances(), np.sqrt(np.diag(self._target))
        scale = np.outer(spread, spread)
        return float(np.max(np.abs(own - self._target) / np.where(scale > 0, scale, np.inf)))

    @property
    def _n_states(self) -> int:
        return math.prod(len(chain.initial) for chain in self._chains.values())

    @property
    def _n_transitions(self) -> int:
        return self._n_states**2 * (1 if self._stationary else len(self._target) - 1)

    def _arrays(self) -> dict[str, Any]:
        # MATLAB takes only such names.
        named = {re.sub(r"\W", "_", n, flags=re.ASCII) + "_": p for n, p in self.parts.items()}
        if len(named) < len(self._chains) or not all(name[0].isalpha() for name in named):
            raise JaxcovError(
                "These components' names cannot name arrays. Use ASCII letters and digits."
            )
        if self._n_transitions <= _MOST_SAVED:
            named[""] = self
        kinds = ("grid", "transition", "initial")
        return {name + kind: getattr(c, kind) for name, c in named.items() for kind in kinds}


def deviations(
    chain: MarkovChain, ages: Int[np.ndarray, "people waves"], random: np.random.Generator
) -> Float[np.ndarray, "people waves"]:
    """Draws at these ages, less each age's mean. They are NaN where the age is negative."""
    y, length = np.where(ages < 0, np.nan, 0), int(ages.max(initial=0)) + 1
    places = [np.nonzero(ages == age) for age in range(length)]
    for part in chain._chains.values():
        centred = part.grid - (part.grid * shares_by_age(part)).sum(axis=1, keepdims=True)
        for age, state in enumerate(paths(part, len(ages), length, random)):
            y[places[age]] += centred[0 if chain._stationary else age, state[places[age][0]]]
    return y


def text_of(chain: MarkovChain, warn: bool) -> str:
    return chain._text(warn)


def timing_of(chain: MarkovChain) -> Timing:
    return chain._timing


def largest_gap(chain: MarkovChain) -> float:
    return chain._gap


def notices_of(chain: MarkovChain) -> tuple[Notice, ...]:
    return chain._notices


def with_notices(chain: MarkovChain, notices: tuple[Notice, ...]) -> MarkovChain:
    return replace(chain, _notices=notices)
