"""A steady model as a sum of independent factors, each driven by one scalar AR(1)."""

from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing
from jaxcov.inference.admissibility import admissible_remedy
from jaxcov.models.cells import AnyArray, Cells, cells_on, grid_around
from jaxcov.models.kernel import Kernel
from jaxcov.models.model import Model, bind
from jaxcov.models.responses import covariance_of, responses
from jaxcov.models.terms import Autoregression, StateSpace
from jaxcov.report.macro.shapes import Shape
from jaxcov.report.macro.steady import Steady
from jaxcov.runtime.precision import in_float64


@dataclass(frozen=True, eq=False)
class Factor(Autoregression):
    shape: Shape | None = None  # of its shocks, unless they are normal


@in_float64
def life_cycle(steady: Steady, ages: int) -> tuple[list[Factor], Float[np.ndarray, "ages ages"]]:
    """The factors, and the covariance of their sum at each two ages, from the model's kernel."""
    early, late = np.sort(np.indices((ages, ages)), axis=0)
    zero = np.zeros((), int)
    grid = grid_around(early, late, zero, zero, calendar=steady.grid.calendar, start=0)
    cells = cells_on(grid, early, late, zero, zero)
    bound = bind(Model(steady.risks), cells, grid, constrained=False)
    # Differencing leaves the level of earnings unknown; the chain's notes say so.
    level = {n: 0.0 for n in bound.names if n.endswith(("var_alpha", "cov_alpha_beta"))}
    params = level | dict(steady.params)
    if unseen := [name for name in bound.names if name not in params]:
        raise JaxcovError(
            f"A chain from entry to experience {ages - 1} needs {listing(unseen)}, which the data "
            "did not reach. Use wider bins of experience, or fewer ages."
        )
    x = bound.coordinates({name: params[name] for name in bound.names})
    if reasons := bound.inadmissible(x):
        raise JaxcovError(
            f"No Markov chain has these parameters: {'; '.join(reasons)}. {admissible_remedy()}"
        )
    forms, covariance = jax.tree.map(np.asarray, _evaluate(bound.kernel, x, cells))
    factors = []
    for term, form, declaration, shape in zip(
        bound.kernel.terms, forms, bound.declarations, steady.shapes, strict=True
    ):
        own = term.autoregressions(form, declaration.prefix, declaration.part)
        factors += [Factor(**vars(each), shape=shape) for each in own]
    return [factor for factor in factors if factor.shocks.any() and factor.scale.any()], covariance


@eqx.filter_jit
def _evaluate(kernel: Kernel, x: AnyArray, cells: Cells) -> tuple[list, jax.Array]:
    return kernel.state_spaces(x), kernel.covariance(kernel.tables(x), cells)


def factor_covariance(factor: Autoregression) -> Float[np.ndarray, "ages ages"]:
    """From its responses. The state is `w` and its lags."""
    size = len(factor.weights)
    now = np.diag(np.eye(size)[0])
    form = StateSpace(
        factor.rho * now + np.eye(size, k=-1),
        factor.shocks[None, :, None, None] * now,
        np.outer(np.pad(factor.scale, (size - 1, 0)), factor.weights)[None],
    )
    return covariance_of([next(responses(form, np.arange(size - 1, len(factor.shocks))))])[0]
