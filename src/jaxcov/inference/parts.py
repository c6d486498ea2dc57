"""The variance of earnings at each date, as a function of the parameters for each part."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing, require_choice, require_count
from jaxcov.inference.findings import Findings
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray
from jaxcov.models.expressions import Expression
from jaxcov.models.free_parameters import holding
from jaxcov.models.kernel import CellMap, Kernel
from jaxcov.models.model import Model, bind
from jaxcov.moments.cell_maps import grid_of, make_cell_map
from jaxcov.moments.date_pairs import DatePairs
from jaxcov.moments.pools import Pools, ends
from jaxcov.runtime import compiling

_PART = re.compile(r"([^\[]+?)(_share)?(?:\[(.*)\])?")


@dataclass(frozen=True, eq=False)
class Parts:
    """In pools of people at one date: those whose variances were measured, or of one experience."""

    model: Model
    moments: DatePairs
    experience: int | None = None
    hold: Mapping[str, float | str] | None = None

    @classmethod
    def of(cls, findings: Findings, *choices: Any) -> "Parts":
        return cls(findings.fitted_model(), findings.dates, *choices)

    @cached_property
    def pools(self) -> Pools:
        moments, pools = self.moments, self.moments.pools
        pools = pools.take((pools.s == pools.t) & moments.index.is_variance[pools.moment])
        if len(pools) == 0:
            raise JaxcovError(
                "A decomposition needs the variances. Fit moments that include lag 0."
            )
        return pools if self.experience is None else self._aged(pools, self.experience)

    def _aged(self, pools: Pools, experience: int) -> Pools:
        """For each variable and date, the pool that is nearest in experience, moved there."""
        require_count("experience", experience, 0)
        if experience > (oldest := (pools.s - pools.entry).max()):
            raise JaxcovError(f"Nobody has {experience} periods of experience. Use up to {oldest}.")
        keys = (
            pools.s * len(self.moments.scheme.variables)
            + self.moments.index.variable_s[pools.moment]
        )
        order = np.lexsort((np.abs(pools.s - pools.entry - experience), keys))
        near = pools.take(order[np.unique(keys[order], return_index=True)[1]])
        near = replace(near, entry=near.s - experience, share=np.ones(len(near)), averages=None)
        if not (entered := ends(near.s, self.moments.scheme)[-1] >= near.entry).any():
            raise JaxcovError("A change at that experience would start before entry. Raise it.")
        return near.take(entered)

    @cached_property
    def variable(self) -> np.ndarray:
        return self.moments.index.variable_s[self.pools.moment]

    @cached_property
    def weight(self) -> np.ndarray:
        return self.pools.share * (
            1 if self.moments.n is None else self.moments.n[self.pools.moment]
        )

    @cached_property
    def bound(self) -> BoundModel:
        moments = self.moments
        bound = bind(self.model, moments.cell_map.cells, moments.grid, constrained=False)
        if self.experience is not None:
            both = moments.pools.followed_by(self.pools)
            grid = grid_of(moments.scheme, both, moments.cohort_labels)
            wider = bind(self.model, self._map(grid).cells, grid, constrained=False)
            if wider.listed != bound.listed or any(
                each.starts_with_data for each in bound.declarations
            ):
                extra = listing(sorted(set(wider.listed) ^ set(bound.listed)), 3) or "a start"
                raise JaxcovError(
                    f"People of that experience at every date would need {extra}, which the fit "
                    "does not have. Decompose by experience instead."
                )
            bound = wider
        return holding(bound, self.hold) if self.hold else bound

    @cached_property
    def cell_map(self) -> CellMap:
        return self._map(self.bound.grid)

    def _map(self, grid: Any) -> CellMap:
        every = np.arange(len(self.pools))[None]
        return make_cell_map(self.moments.scheme, self.pools, grid, every, np.ones(every.shape))

    def __call__(self, params: Mapping[str, Any]) -> Float[jax.Array, "terms pools"]:
        free = jnp.stack([params[name] for name in self.bound.names])
        return _parts(self.bound.kernel, self.bound.to_coordinates(free, jnp), self.cell_map)


@compiling.kernel
def _parts(kernel: Kernel, x: AnyArray, cell_map: CellMap) -> jax.Array:
    return kernel.parts(x, cell_map)


def part_named(findings: Findings, name: str) -> Expression | None:
    """`permanent`, `total[1985]` or `permanent_share[1985, h=10, wage]`, over all cohorts.

    With no date it is the mean over the dates. None if `name` is no part.
    """
    if findings.model is None or not (match := _PART.fullmatch(name)):
        return None
    parts, scheme = Parts.of(findings), findings.dates.scheme
    if match[1] not in ("total", *parts.bound.parts):
        return None
    variable, periods = 0, None
    for label in filter(None, map(str.strip, (match[3] or "").split(","))):
        if label in scheme.variables:
            variable = scheme.variables.index(label)
        elif age := re.fullmatch(r"h\s*=\s*(\d+)", label):
            parts = replace(parts, experience=int(age[1]))
        else:
            periods = scheme.calendar.span(label)
    chosen = parts.variable == variable
    if periods is not None:
        if not (dated := chosen & np.isin(parts.pools.s, periods)).any():
            known = map(scheme.calendar.label, np.unique(parts.pools.s[chosen]))
            require_choice("variance at", scheme.calendar.label(periods[0]), known)
        chosen = dated
    date, weight = parts.pools.s - parts.pools.s.min(), parts.weight * chosen
    weight = weight / np.where(chosen, np.bincount(date, weight)[date], 1)
    own = np.array([match[1] in ("total", part) for part in parts.bound.parts], float)

    def value(params: Mapping[str, Any]) -> Any:
        by_term = parts(params) @ weight / weight.sum()
        return own @ by_term / (by_term.sum() if match[2] else 1)

    return value
