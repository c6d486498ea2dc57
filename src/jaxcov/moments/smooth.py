"""Statistics that are smooth functions of totals, whose standard errors follow by the delta method.

With `t_i` a person's terms and `T` their total, the values are `f(T)`, and the person's influence
is `f'(T) t_i`. It needs no centring, because `f` stays the same if all weights are doubled.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.moments.covariances import PeopleBlock
from jaxcov.moments.passes import Positions, add_all, add_by_unit, clusters_of, total
from jaxcov.moments.statistic import InfluenceRows, Statistic
from jaxcov.moments.strata import design_rows, sampling_units, unit_numbers
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.arrays import AnyArray

# The derivative by the first stage's coefficients is a mean, which this many units give closely
# enough for a standard error.
_UNITS_FOR_JACOBIAN = 10_000
# A complex step loses nothing to cancellation, so it can be far below rounding.
_COMPLEX_STEP = 1e-20
# Of a central difference, relative to the size of y. Truncation and rounding are then both small.
_RELATIVE_STEP = 1e-5

PersonTerms = Float[AnyArray, "*groups terms people"]
Totals = Float[AnyArray, "*groups terms"]
TotalsJacobian = Float[np.ndarray, "*groups values terms"]


class TermSums(NamedTuple):
    totals: Totals
    n_units: Int[AnyArray, "*groups terms"]  # the people or clusters for whom a term is not 0


class SmoothStatistic(Statistic[Any, TermSums, TotalsJacobian]):
    """A statistic that needs only `terms` and `from_totals`.

    Its block is a `PeopleBlock`, unless a subclass has its own `reader` and `derivatives`. The
    block's `unit` is each person's cluster. It is None if there are none, and inside a kernel.
    With a leading axis of groups, each group's values depend on its own totals alone.
    """

    @abstractmethod
    def terms(self, block: Any) -> PersonTerms:
        """Give what each person adds to each total, weights included. The first is their weight."""

    @abstractmethod
    def from_totals(self, totals: Totals) -> Float[AnyArray, "*groups values"]:
        """Turn totals into values. It must take complex totals too, which give its derivative."""

    def reader(self, histories: Histories) -> Callable[[Positions], Any]:
        def read(people: Positions) -> PeopleBlock:
            stored = PeopleBlock(
                y=histories.y,
                seen=None,
                unit=None,
                stratum=None,
                weight=histories.weight,
                reports=histories.experience,
            )
            block = PeopleBlock.of(stored.take(people), 0.0, np)
            return block._replace(unit=clusters_of(histories, people))

        return read

    def sums(self, block: Any) -> TermSums:
        by_unit = add_by_unit(self.terms(block), block.unit)
        return TermSums(by_unit.sum(axis=-1), (by_unit != 0).sum(axis=-1))

    def finish(self, sums: TermSums) -> Float[AnyArray, " values"]:
        return self.from_totals(sums.totals).ravel()

    def linearise(self, sums: TermSums) -> TotalsJacobian:
        return complex_step_jacobian(self.from_totals, sums.totals)

    def influence(self, block: Any, linear: TotalsJacobian) -> Iterator[InfluenceRows]:
        by_group = linear @ self.terms(block)
        psi = by_group.reshape(-1, by_group.shape[-1])
        yield np.arange(len(psi)), psi

    def derivatives(self, block: Any) -> Iterator[tuple[int, PersonTerms]]:
        """Yield each column of the histories, with the derivative of `terms` by y in it."""
        step = _RELATIVE_STEP * (np.abs(block.y).max() or 1.0)
        for column in range(block.y.shape[1]):
            move = np.zeros_like(block.y)
            move[:, column] = step * block.seen[:, column]
            up = self.terms(block._replace(y=block.y + move))
            down = self.terms(block._replace(y=block.y - move))
            yield column, (up - down) / (2 * step)

    def first_stage_jacobian(
        self, people: People, linear: TotalsJacobian
    ) -> Float[np.ndarray, "values controls"]:
        every = share_for_jacobian(people)
        work = partial(self._totals_by_coefficients, every)
        of_totals = every * total(people, work, "Allowing for the first stage")
        n_controls = of_totals.shape[-1]
        by_group = of_totals.reshape(*linear.shape[:-2], -1, n_controls)
        return (linear @ by_group).reshape(-1, n_controls)

    def _totals_by_coefficients(
        self, every: int, histories: Histories
    ) -> Float[np.ndarray, "groups*terms controls"]:
        """Differentiate the totals over one unit in `every`. A residual falls by its controls."""
        assert histories.first_stage is not None
        design = histories.first_stage.design
        design_row = design_rows(histories)
        read = self.reader(histories)

        def of_block(people: Positions) -> Iterator[np.ndarray]:
            for column, by_y in self.derivatives(read(people)):
                seen = ~np.isnan(histories.y[people, column])
                controls = design[design_row[people[seen], column]]
                yield -(by_y.reshape(-1, len(people))[:, seen] @ controls)

        number = unit_numbers(histories)[sampling_units(histories)]
        blocks = self.split(histories, np.flatnonzero(number % every == 0))
        return add_all(self.map(lambda people: add_all(of_block(people)), blocks))


def share_for_jacobian(people: People) -> int:
    """Say one unit in how many is enough for the derivative by the first stage's coefficients."""
    return -(-people.outline.n_units // _UNITS_FOR_JACOBIAN)


def complex_step_jacobian(
    function: Callable[[Totals], Float[np.ndarray, "*groups values"]], totals: Totals
) -> TotalsJacobian:
    """Differentiate by `f'(T) = Im f(T + ih) / h`. A value that does not exist gets 0."""
    step = _COMPLEX_STEP * np.abs(totals[..., :1])
    with np.errstate(all="ignore"):
        columns = [
            function(totals + 1j * step * direction).imag / step
            for direction in np.eye(totals.shape[-1])
        ]
    return np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0)
