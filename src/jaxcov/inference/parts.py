"""The variance of earnings at each date, as a function of the parameters for each part."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, listing, require_choice, require_count
from jaxcov.inference.findings import Findings
from jaxcov.inference.places import read_place
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import Grid
from jaxcov.models.expressions import Expression
from jaxcov.models.free_parameters import holding
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.model import Model, bind, bind_for_names
from jaxcov.moments.cell_maps import grid_of, make_cell_map
from jaxcov.moments.date_pairs import DatePairs
from jaxcov.moments.pools import Pools, ends
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray

# As in `permanent_share[1985, h=10]`, where `_share` and the brackets are optional.
_PART = re.compile(r"(?P<part>[^\[]+?)(?P<share>_share)?(?:\[(?P<labels>.*)\])?")


@dataclass(frozen=True, eq=False)
class Parts:
    """The variance that each of a model's terms gives to each pool of people at one date.

    The pools are those whose variances were measured, or else are all of one `experience`. `hold`
    keeps some parameters at other values, for a counterfactual.
    """

    model: Model
    moments: DatePairs
    experience: int | None = None
    hold: Mapping[str, float | str] | None = None

    @classmethod
    def of(
        cls,
        findings: Findings,
        experience: int | None = None,
        hold: Mapping[str, float | str] | None = None,
    ) -> "Parts":
        return cls(findings.fitted_model(), findings.dates, experience, hold)

    @cached_property
    def pools(self) -> Pools:
        """The pools whose variances are split."""
        pools = self.moments.composition.matched
        is_variance = (pools.s == pools.t) & self.moments.index.is_variance[pools.moment]
        pools = pools.take(is_variance)
        if len(pools) == 0:
            raise JaxcovError(
                "A decomposition needs the variances. Fit moments that include lag 0."
            )
        return pools if self.experience is None else self._aged(pools, self.experience)

    def _aged(self, pools: Pools, experience: int) -> Pools:
        """Take the pool nearest in experience for each variable and date, and move it there."""
        require_count("experience", experience, 0)
        scheme = self.moments.scheme
        own_experience = pools.s - pools.own_entry(0)
        oldest = own_experience.max()
        if experience > oldest:
            raise JaxcovError(f"Nobody has {experience} periods of experience. Use up to {oldest}.")

        variable = self.moments.index.variable_s[pools.moment]
        date_and_variable = pools.s * len(scheme.variables) + variable
        order = np.lexsort((np.abs(own_experience - experience), date_and_variable))
        _, first_of_each = np.unique(date_and_variable[order], return_index=True)
        nearest = pools.take(order[first_of_each])
        if self.moments.grid.kinds.paths is not None:
            raise JaxcovError(
                "The covariates of people of another age are unknown, so a model that reads "
                "covariates can't be moved to one experience. Decompose by experience instead."
            )
        entry = nearest.entry + (nearest.s - nearest.own_entry(0)) - experience
        moved = replace(nearest, entry=entry, share=np.ones(len(nearest)), averages=None)

        has_entered = ends(moved.s, scheme)[-1] >= moved.own_entry(0)
        if not has_entered.any():
            raise JaxcovError("A change at that experience would start before entry. Raise it.")
        return moved.take(has_entered)

    @cached_property
    def variable(self) -> Int[np.ndarray, " pools"]:
        """The position of each pool's variable."""
        return self.moments.index.variable_s[self.pools.moment]

    @cached_property
    def weight(self) -> Float[np.ndarray, " pools"]:
        """The number of people in each pool, or its share of its moment if that is unknown."""
        counts = 1 if self.moments.n is None else self.moments.n[self.pools.moment]
        return self.pools.share * counts

    @cached_property
    def bound(self) -> BoundModel:
        """The model on dates that include the pools', less the parameters that are held."""
        moments = self.moments
        bound = bind(self.model, moments.cell_map.cells, moments.grid, constrained=False)
        if self.experience is not None:
            bound = self._widened(bound)
        return holding(bound, self.hold) if self.hold else bound

    def _widened(self, bound: BoundModel) -> BoundModel:
        """Lay the model on the moved pools too, unless they need something that was not fitted."""
        moments = self.moments
        both = moments.composition.together.followed_by(self.pools)
        grid = grid_of(moments.scheme, both, moments.cohort_labels)
        wider = bind(self.model, self._map(grid).cells, grid, constrained=False)
        starts_with_data = any(declaration.starts_with_data for declaration in bound.declarations)
        if wider.listed != bound.listed or starts_with_data:
            differing = sorted(set(wider.listed) ^ set(bound.listed))
            extra = listing(differing, 3) if differing else "a start"
            raise JaxcovError(
                f"People of that experience at every date would need {extra}, which the fit "
                "does not have. Decompose by experience instead."
            )
        return wider

    @cached_property
    def cell_map(self) -> CellMap:
        """The map from the model's cells to the variance in each pool."""
        return self._map(self.bound.grid)

    def _map(self, grid: Grid) -> CellMap:
        """Make a map in which each pool is a moment of its own."""
        every = np.arange(len(self.pools))[None]
        return make_cell_map(self.moments.scheme, self.pools, grid, every, np.ones(every.shape))

    def __call__(self, params: Mapping[str, AnyArray]) -> Float[jax.Array, "terms pools"]:
        return terms_at(self.bound, self.cell_map, params)


def terms_at(
    bound: BoundModel, cell_map: CellMap, params: Mapping[str, AnyArray]
) -> Float[jax.Array, "terms pools"]:
    """Give each term's part in each pool's covariance, at the parameters by name."""
    free = jnp.stack([params[name] for name in bound.names])
    return _parts(bound.kernel, bound.to_coordinates(free, jnp), cell_map)


def part_weights(bound: BoundModel, part: str) -> Float[np.ndarray, " terms"] | None:
    """Give 1 for each term of a part or of the "total", or None if there is no such part."""
    weights = np.array([part in ("total", own) for own in bound.parts], float)
    return weights if weights.any() else None


def experience_in(
    pools: Pools, date: Int[np.ndarray, " pools"], variable: Int[np.ndarray, " pools"]
) -> Int[np.ndarray, " pools"]:
    """Give each pool's experience at a date, on the clock of a variable."""
    if pools.kinds.delays is None:
        return date - pools.entry
    return date - pools.entry - pools.kinds.delays[pools.kind, variable]


@compiling.kernel
def _parts(
    kernel: Kernel, x: Float[AnyArray, " k"], cell_map: CellMap
) -> Float[jax.Array, "terms pools"]:
    return kernel.parts(x, cell_map)


def part_named(findings: Findings, name: str) -> Expression | None:
    """Give the function of the parameters that `name` stands for, or None if it is no part.

    Examples are `permanent`, `total[1985]` and `permanent_share[1985, h=10, wage]`. Each is over
    all cohorts, and with no date it is the mean over the dates.
    """
    match = _PART.fullmatch(name)
    if findings.model is None or match is None:
        return None
    parts = Parts.of(findings)
    in_part = part_weights(bind_for_names(parts.model, parts.moments), match["part"])
    if in_part is None:
        return None

    scheme = findings.dates.scheme
    place = read_place(match["labels"], scheme.calendar, scheme.variables)
    if place.cohort is not None:
        raise JaxcovError(f"{name} is over all cohorts. Give a period and h= to follow one.")
    if place.experience is not None:
        parts = replace(parts, experience=place.experience)

    chosen = parts.variable == (place.variable or 0)
    periods = place.periods
    if periods is not None:
        in_periods = chosen & np.isin(parts.pools.s, periods)
        if not in_periods.any():
            known = map(scheme.calendar.label, np.unique(parts.pools.s[chosen]))
            require_choice("variance at", scheme.calendar.label(periods[0]), known)
        chosen = in_periods

    # The weights sum to 1 at each date, so that every date counts alike.
    date = parts.pools.s - parts.pools.s.min()
    people = parts.weight * chosen
    people_at_date = np.bincount(date, people)[date]
    weight = people / np.where(chosen, people_at_date, 1)
    is_share = match["share"] is not None

    def value(params: Mapping[str, AnyArray]) -> Float[AnyArray, ""]:
        by_term = parts(params) @ weight / weight.sum()
        variance = in_part @ by_term
        return variance / by_term.sum() if is_share else variance

    return value
