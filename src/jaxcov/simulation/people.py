"""Simulated people, who are drawn when they are wanted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.people.histories import Histories, Outline
from jaxcov.runtime.devices import place
from jaxcov.runtime.memory import how_many, require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.runtime.progress import progress_bar
from jaxcov.simulation.design import Design
from jaxcov.simulation.observation import Observer
from jaxcov.simulation.panels import draw_blocks, observe_blocks
from jaxcov.simulation.process import Process

_Value = TypeVar("_Value")
_AT_ONCE = 512  # people in one call of the kernel: a whole number of blocks, whatever their size


@dataclass(frozen=True, eq=False)
class Simulated:
    """`People` who are one replicate of a process. The memory budget changes nobody's draws."""

    process: Process
    design: Design
    seed: int
    number: int
    observer: Observer | None = None

    @property
    def has_gaps(self) -> bool:
        """Whether periods, and whole lives, may be missing where the design sees them."""
        return bool(self.process.simulators or (self.observer and self.observer.rules))

    @property
    def n_waves(self) -> int:
        return len(self.design.observed.waves)

    @property
    def n_bytes(self) -> float:
        return self.design.n_people * (10.0 * self.n_waves + 50)

    @cached_property
    def outline(self) -> Outline:
        design = self.design
        if self.has_gaps:
            sizes = list(self.map(_sizes, "Counting"))
            n_people, n_observations = np.sum(sizes, axis=0).tolist()
        else:
            n_people = len(design.present)
            n_observations = int(design.count @ design.observed.seen.sum(axis=1))
        _, one_of_each = np.unique(design.pattern[design.present], return_index=True)
        few = design.histories(np.zeros((len(one_of_each), self.n_waves)), one_of_each)
        return replace(
            few.outline,
            n_people=n_people,
            n_units=len(design.present),
            n_observations=n_observations,
        )

    def map(self, work: Callable[[Histories], _Value], title: str) -> Iterator[_Value]:
        if self.design.cluster is not None:  # they are numbered over the whole panel
            yield work(self.in_memory("A panel with clusters"))
            return
        size = how_many(8 * self.n_waves, within=2**24, most=2**20)
        n_people = len(self.design.present)
        wants_bar = None if n_people > size else False
        with progress_bar(title, n_people, wants_bar) as show:
            for first in range(0, n_people, size):
                rows = np.arange(first, min(first + size, n_people))
                histories, kept = self._histories(rows)
                yield work(replace(histories, units=kept))
                show(len(rows))

    def in_memory(self, purpose: str) -> Histories:
        histories, _ = self._histories(self._everyone(purpose))
        return _without_empty_waves(histories) if self.has_gaps else histories

    def table(self) -> Float[np.ndarray, "people waves"]:
        """Draw a row for everyone. With no observer, it has values where the design has none."""
        return self._values(self._everyone("A panel"))

    def _everyone(self, purpose: str) -> Int[np.ndarray, " people"]:
        size = f"{self.design.n_people:,} people in {self.n_waves:,} waves"
        require_memory(self.n_bytes, f"{purpose} of {size}", "Simulate fewer")
        return np.arange(len(self.design.present))

    def _histories(
        self, rows: Int[np.ndarray, " people"]
    ) -> tuple[Histories, Int[np.ndarray, " kept"]]:
        """Draw these `rows` of the panel. Also return the rows of those who have any earnings."""
        y = self._values(rows)
        histories = self.design.histories(y, rows)
        if not self.has_gaps:
            return histories, rows
        earns = ~np.isnan(y).all(axis=1)
        cause = "These values and this rule" if self.observer else "These values"
        if not earns.any():
            raise JaxcovError(f"{cause} give nobody finite earnings. Change them.")
        if np.isinf(y).any():
            raise JaxcovError(f"{cause} give some people infinite earnings. Change them.")
        if earns.all():
            return histories, rows
        return self.design.histories(y[earns], rows[earns]), rows[earns]

    @in_float64
    def _values(self, rows: Int[np.ndarray, " people"]) -> Float[np.ndarray, "people waves"]:
        """Draw the blocks that hold these `rows`, a few at a time, and pick the rows out."""
        blocks = self.design.blocks
        block, within = np.divmod(blocks.places[rows], blocks.size)
        wanted, rank = np.unique(block, return_inverse=True)
        per_call = _AT_ONCE // blocks.size
        call, slot = np.divmod(rank, per_call)
        by_call = np.split(np.argsort(call, kind="stable"), np.bincount(call).cumsum()[:-1])

        process, observer = place((self.process, self.observer))
        seed = np.array(self.seed % 2**63)
        number = np.array(self.number)
        y = np.empty((len(rows), self.n_waves))
        for first, own in zip(range(0, len(wanted), per_call), by_call, strict=True):
            # The last call repeats blocks, so that all have one shape.
            some = np.resize(wanted[first : first + per_call], per_call)
            people = blocks.people[some]
            drawn = draw_blocks(process, people, blocks.strata[some], seed, number)
            if observer is not None:
                patterns = self.design.pattern[people]
                drawn = observe_blocks(observer, drawn, people, patterns, seed, number)
            y[own] = np.asarray(drawn)[slot[own], within[own]]
        return y


def _sizes(histories: Histories) -> tuple[int, int]:
    """Count the people and the observations."""
    return len(histories.y), int(np.count_nonzero(~np.isnan(histories.y)))


def _without_empty_waves(histories: Histories) -> Histories:
    """Leave out any wave in which nobody is seen, as reading the panel from a file would."""
    is_used = histories.variables.whole_waves(~np.isnan(histories.y).all(axis=0))
    if is_used.all():
        return histories
    return replace(histories, waves=histories.waves[is_used], y=histories.y[:, is_used])
