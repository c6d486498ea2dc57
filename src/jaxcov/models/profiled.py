"""A variance, effect or `rho` as its profile lays it over the strata and periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jaxcov.models.cells import Grid
from jaxcov.models.terms import ParameterBlock


@dataclass(frozen=True, eq=False)
class Profiled:
    """One quantity, such as `var_shock`, with the members that give its value in each place."""

    stem: str
    names: tuple[str, ...]  # of its members
    block: ParameterBlock
    used: Bool[np.ndarray, "strata periods"]  # where it matters to the data
    grid: Grid
    covariates: tuple[str, ...]  # that it depends on

    def cases(self, where: Bool[np.ndarray, "strata periods"]) -> tuple[ParameterBlock, int]:
        """Count the distinct cases in these places, and give a block with a column for each.

        The block takes the members' values alone.
        """
        block = replace(self.block, first=0)
        if block.basis is not None:
            rows = np.broadcast_to(block.basis, (*where.shape, block.basis.shape[-1]))
            basis = np.unique(rows[where], axis=0)
            return replace(block, basis=basis[None]), len(basis)
        if block.index is not None:
            index = np.unique(np.broadcast_to(block.index, where.shape)[where])
            return replace(block, index=index[None]), len(index)
        return block, int(where.any())

    def in_use(self, values: Mapping[str, float]) -> Float[np.ndarray, " cases"]:
        """Give its value in each case that the data has."""
        block, _ = self.cases(self.used)
        return np.ravel(block(np.array([values[name] for name in self.names])))
