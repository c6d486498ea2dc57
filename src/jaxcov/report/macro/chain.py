"""`MarkovChain`: what `markov_chain` returns."""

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
from jaxcov.errors import JaxcovError, Notice, option, require_choice, require_count
from jaxcov.files import PathLike, replacing, write_text
from jaxcov.periods import Calendar
from jaxcov.report.macro.discretize import (
    FiniteChain,
    centred_grid,
    covariances,
    joint_grid,
    paths,
    shares_by_age,
)
from jaxcov.report.macro.long_periods import LongPeriod
from jaxcov.runtime.memory import require_memory
from jaxcov.tables.writing import write_table

# A file holds the joint transitions only up to this many numbers. The parts' are always there.
_MOST_SAVED = 2_000_000


class ChainTiming(NamedTuple):
    """How a chain's periods and ages relate to the fit's."""

    calendar: Calendar  # the fit's
    period: LongPeriod
    ages: int | None  # None if it is stationary
    first_wave: str | None = None  # if that stands in for entry, so that no ages are known


@public
@dataclass(frozen=True, eq=False, repr=False)
class MarkovChain:
    """Log earnings, net of their profile, as a sum of independent finite chains.

    It comes from `Result.markov_chain` or `jaxcov.markov_chain`. `grid`, `transition` and `initial`
    are those of the sum, as in equation (40). A stationary chain has no axis of ages. Printing it
    says what was held or left out, and `Panel.check_chain` compares it with data.
    """

    _chains: Mapping[str, FiniteChain]
    _targets: Mapping[str, Float[np.ndarray, "ages ages"]]  # the covariances that each part is for
    _target: Float[np.ndarray, "ages ages"]  # the model's covariances
    _title: str
    _timing: ChainTiming
    _notices: tuple[Notice, ...]

    @property
    def parts(self) -> dict[str, "MarkovChain"]:
        """Each independent chain by name. In a joint state, the last one varies fastest."""
        return {
            name: replace(self, _chains={name: chain}, _target=self._targets[name])
            for name, chain in self._chains.items()
        }

    @property
    def grid(self) -> Float[np.ndarray, "*ages states"]:
        """Ages x states: log earnings. Age 0 is the period of entry."""
        grid = joint_grid(list(self._chains.values()))
        if self._stationary:
            grid = grid[0]
        return grid.copy()

    @property
    def transition(self) -> Float[np.ndarray, "*steps states states"]:
        """(Ages - 1) x states x states: at `[h, i, j]`, the probability of `j` after `i` at `h`."""
        require_memory(
            16 * self._n_transitions,
            f"A joint chain of {self._n_states:,} states",
            "Use fewer states, or the separate chains in .parts",
        )
        joint = _joint_by_age([chain.transition for chain in self._chains.values()], self._n_steps)
        return joint[0] if self._stationary else joint

    @property
    def initial(self) -> Float[np.ndarray, " states"]:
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
        table["chain"] = own[early, late]
        table["gap"] = table["chain"] - table["model"]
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
        if ages is None:
            ages = own
        if ages is None:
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
        state = np.zeros((ages, people), np.int64)
        y = np.zeros((ages, people))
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
                people, and the probabilities `to_0`, `to_1`, ... of the next states.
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
        """Describe the chain, with its notes and, if `warn`, its warnings."""
        sizes = ", ".join(f"{name} {len(chain.initial)}" for name, chain in self._chains.items())
        if self._stationary:
            ages = "stationary"
        elif self._timing.first_wave:
            ages = f"{len(self._target)} periods from {self._timing.first_wave}"
        else:
            ages = f"ages 0 to {len(self._target) - 1}"
        lines = [
            f"{self._title}, {ages}: {self._n_states:,} states.",
            f"States by part: {sizes}.",
            f"Its covariances differ from the model's by at most {self._gap:.2%} of the variance.",
        ]
        for notice in self._notices:
            if not notice.warning:
                lines.append(notice.message)
            elif warn:
                lines.append(f"Warning: {notice.message}")
        return "\n".join(textwrap.fill(line, 96) for line in lines)

    @property
    def _stationary(self) -> bool:
        return self._timing.ages is None

    def _table(self) -> pd.DataFrame:
        """Lay out the joint chain with a row for each age and state, for a .csv file."""
        size = self._n_states
        if self._n_transitions > _MOST_SAVED and len(self._chains) > 1:
            raise JaxcovError(
                f"A joint chain of {size:,} states is too large for one table. Save each of its "
                f"parts ({', '.join(self._chains)}), or use .npz or .mat, which hold them all."
            )
        grid = self.grid.reshape(-1, size)
        steps = self.transition.reshape(-1, size)
        shares = _joint_by_age([shares_by_age(chain) for chain in self._chains.values()], len(grid))
        age, state = np.indices(grid.shape).reshape(2, -1)
        table = pd.DataFrame({"age": age, "state": state, "grid": grid.ravel()})
        table = table.assign(level=np.exp(grid.ravel()), share=np.ravel(shares))
        table = table.join(pd.DataFrame(steps).add_prefix("to_"))
        return table.drop(columns="age") if self._stationary else table

    def _covariances(self) -> Float[np.ndarray, "ages ages"]:
        return np.sum([covariances(chain) for chain in self._chains.values()], axis=0)

    @property
    def _gap(self) -> float:
        """The largest error in a covariance, relative to the two ages' standard deviations."""
        sd = np.sqrt(np.diag(self._target))
        scale = np.outer(sd, sd)
        gaps = np.abs(self._covariances() - self._target)
        return float(np.max(gaps / np.where(scale > 0, scale, np.inf)))

    @property
    def _n_states(self) -> int:
        return math.prod(len(chain.initial) for chain in self._chains.values())

    @property
    def _n_steps(self) -> int:
        """The number of transition matrices."""
        return 1 if self._stationary else len(self._target) - 1

    @property
    def _n_transitions(self) -> int:
        """The number of probabilities in those matrices."""
        return self._n_states**2 * self._n_steps

    def _arrays(self) -> dict[str, np.ndarray]:
        """Name the arrays for a file: each part's with a prefix, and the joint ones if they fit."""
        by_prefix = {}
        for name, part in self.parts.items():
            prefix = re.sub(r"\W", "_", name, flags=re.ASCII) + "_"  # MATLAB takes only such names
            if prefix in by_prefix or not prefix[0].isalpha():
                raise JaxcovError(
                    "These components' names cannot name arrays. Use ASCII letters and digits."
                )
            by_prefix[prefix] = part
        if self._n_transitions <= _MOST_SAVED:
            by_prefix[""] = self
        arrays = {}
        for prefix, chain in by_prefix.items():
            arrays[f"{prefix}grid"] = chain.grid
            arrays[f"{prefix}transition"] = chain.transition
            arrays[f"{prefix}initial"] = chain.initial
        return arrays


def _joint_by_age(
    parts: list[Float[np.ndarray, "ages ..."]], ages: int
) -> Float[np.ndarray, "ages ..."]:
    """Multiply the probabilities of independent parts at each age, as in equation (40)."""
    joint = []
    for age in range(ages):
        joint.append(reduce(np.kron, [part[age] for part in parts]))
    return np.array(joint)


def deviations(
    chain: MarkovChain, ages: Int[np.ndarray, "people waves"], random: np.random.Generator
) -> Float[np.ndarray, "people waves"]:
    """Draw earnings at these ages, less each age's mean. They are NaN where the age is negative."""
    y = np.where(ages < 0, np.nan, 0)
    length = int(ages.max(initial=0)) + 1
    places = [np.nonzero(ages == age) for age in range(length)]
    for part in chain._chains.values():
        centred = centred_grid(part)
        for age, state in enumerate(paths(part, len(ages), length, random)):
            person, wave = places[age]
            grid = centred[0 if chain._stationary else age]
            y[person, wave] += grid[state[person]]
    return y


def text_of(chain: MarkovChain, warn: bool) -> str:
    return chain._text(warn)


def timing_of(chain: MarkovChain) -> ChainTiming:
    return chain._timing


def largest_gap(chain: MarkovChain) -> float:
    return chain._gap


def notices_of(chain: MarkovChain) -> tuple[Notice, ...]:
    return chain._notices


def with_notices(chain: MarkovChain, notices: tuple[Notice, ...]) -> MarkovChain:
    return replace(chain, _notices=notices)
