"""A steady model as a sum of independent processes, each driven by one scalar AR(1)."""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing
from jaxcov.inference.admissibility import admissible_remedy
from jaxcov.models.cells import Cells, cells_on, grid_around
from jaxcov.models.kernel import Kernel
from jaxcov.models.model import bind
from jaxcov.models.responses import covariance_of, responses
from jaxcov.models.terms import Autoregression, StateSpace
from jaxcov.report.macro.shock_distributions import ShockDistribution
from jaxcov.report.macro.steady import SteadyModel
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.truth import require_finite


@dataclass(frozen=True, eq=False)
class ScalarProcess(Autoregression):
    """One independent part of earnings, which becomes one part of a Markov chain."""

    distribution: ShockDistribution | None = None  # of its shocks, unless they are normal

    @property
    def varies(self) -> bool:
        """Whether `rho` is by age."""
        return np.ndim(self.rho) > 0


@in_float64
def life_cycle(
    steady: SteadyModel, ages: int
) -> tuple[list[ScalarProcess], Float[np.ndarray, "ages ages"]]:
    """Split the model into scalar processes, for one cohort from entry.

    The covariance of their sum comes with them. It is from the model's own kernel, so it checks
    the split as well as the chain.
    """
    early, late = np.sort(np.indices((ages, ages)), axis=0)
    zero = np.zeros((), int)  # the period of entry, and the cohort
    grid = grid_around(early, late, zero, zero, calendar=steady.grid.calendar, start=0)
    cells = cells_on(grid, early, late, zero, zero)
    bound = bind(steady.risks, cells, grid, constrained=False)
    # Differencing leaves the level of earnings unknown; the chain's notes say so.
    level = {name: 0.0 for name in bound.names if name.endswith(("var_alpha", "cov_alpha_beta"))}
    params = level | dict(steady.params)
    unseen = [name for name in bound.names if name not in params]
    if unseen:
        raise JaxcovError(
            f"A chain from entry to experience {ages - 1} needs {listing(unseen)}, which the data "
            "did not reach. Use wider bins of experience, or fewer ages."
        )
    x = bound.coordinates({name: params[name] for name in bound.names})
    if reasons := bound.inadmissible(x):
        remedy = admissible_remedy() if steady.is_fitted else "Change them, or use fewer ages."
        raise JaxcovError(f"No Markov chain has these parameters: {'; '.join(reasons)}. {remedy}")
    forms, covariance = jax.tree.map(np.asarray, _forms_and_covariance(bound.kernel, x, cells))
    require_finite(covariance)
    processes = []
    for term, form, declaration, distribution in zip(
        bound.kernel.terms, forms, bound.declarations, steady.distributions, strict=True
    ):
        for part in term.autoregressions(form, declaration.prefix, declaration.part):
            process = ScalarProcess(**vars(part), distribution=distribution)
            if np.ptp(process.rho) == 0:  # a profile may be flat
                process = replace(process, rho=float(np.max(process.rho)))
            processes.append(process)
    return with_variance(processes), covariance


def with_variance(processes: list[ScalarProcess]) -> list[ScalarProcess]:
    """Leave out the processes that are 0 at every age."""
    return [process for process in processes if process.shocks.any() and process.scale.any()]


@eqx.filter_jit
def _forms_and_covariance(
    kernel: Kernel, x: Float[AnyArray, " coordinates"], cells: Cells
) -> tuple[list[StateSpace | None], Float[jax.Array, "ages ages"]]:
    return kernel.state_spaces(x), kernel.covariance(kernel.tables(x), cells)


def process_covariance(process: Autoregression) -> Float[np.ndarray, "ages ages"]:
    """Work out a process's covariances from its responses to shocks.

    Its state-space form has `w` and its lags as the state, and starts at the oldest lag.
    """
    size = len(process.weights)
    lags = size - 1
    current = np.zeros((size, size))  # picks out `w` itself
    current[0, 0] = 1
    rho = np.asarray(process.rho)
    if rho.ndim:
        rho = rho[None, :, None, None]
    form = StateSpace(
        transition=rho * current + np.eye(size, k=-1),
        shock_covariance=process.shocks[None, :, None, None] * current,
        observation=np.outer(np.pad(process.scale, (lags, 0)), process.weights)[None],
    )
    from_entry = np.arange(lags, len(process.shocks))
    to_shocks = next(responses(form, from_entry))  # the lags have no shocks of their own
    return covariance_of([to_shocks])[0]
