"""The posterior of the Gibbs sampler's models, with everyone's effects and path integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.likelihood.bayes.hierarchy import log_factors
from jaxcov.likelihood.bayes.moves import pick
from jaxcov.likelihood.bayes.paths import PersonModel, filter_forward
from jaxcov.likelihood.bayes.process import GibbsProcess, read_process
from jaxcov.likelihood.bayes.space import Space
from jaxcov.likelihood.kalman import by_row
from jaxcov.likelihood.surface import Surface
from jaxcov.models.kernel import Kernel
from jaxcov.runtime.arrays import AnyArray

# The Newton move shifts the means by polynomials in experience, up to this degree.
_TREND_DEGREE = 3
# A polynomial with a singular value below this repeats the others.
_REDUNDANT = 1e-8


class GibbsPanel(NamedTuple):
    """The panel over every period of the grid, since shocks arrive before the sample too."""

    y: Float[AnyArray, "periods people"]
    seen: Bool[AnyArray, "periods people"]
    experience: Float[AnyArray, "periods people"]
    # True from entry to the person's last observation. Later shocks bear on nothing.
    live: Bool[AnyArray, "periods people"]
    stratum: Int[AnyArray, " people"]
    index: Int[AnyArray, "periods strata"]  # into the flattened table of means
    free: Bool[AnyArray, "groups dates"]  # which of that table's means are sampled
    trends: Float[AnyArray, "groups dates trends"]  # orthonormal polynomials in experience

    @property
    def has_shock(self) -> tuple[Bool[AnyArray, "periods people"], ...]:
        """Where a persistent shock bears on the data, and where a transitory one does."""
        return self.live, self.seen

    def spread(self, means: Float[Array, "groups dates"]) -> Float[Array, " periods #people"]:
        """Give each person their means."""
        return by_row(means.ravel()[self.index], self.stratum)


class GibbsState(NamedTuple):
    """What one chain carries from sweep to sweep. Effects and paths are drawn afresh in each."""

    u: Float[AnyArray, " u"]
    means: Float[AnyArray, "groups dates"]
    # Which normal each persistent shock came from, and each transitory one.
    labels: tuple[Int[AnyArray, "periods people"], ...]
    deviates: Float[AnyArray, "shocks people"] | None = None  # under hierarchical priors


class PanelDensity(eqx.Module):
    """The log posterior given the labels and the deviates, which make the model Gaussian."""

    space: Space
    kernel: Kernel
    data: GibbsPanel
    order: tuple[int, ...] = eqx.field(static=True)
    mixture_sizes: tuple[int, ...] = eqx.field(static=True)

    def process(self, u: Float[Array, " u"]) -> tuple[GibbsProcess, Float[Array, ""]]:
        """The process at `u`, and the log prior density there."""
        x, extras, log_prior = self.space.place(u)
        return read_process(self.kernel, self.order, x, extras, self.mixture_sizes), log_prior

    def residuals(self, means: Float[Array, "groups dates"]) -> Float[Array, "periods people"]:
        return self.data.y - self.data.spread(means)

    def people(
        self, process: GibbsProcess, residuals: Float[Array, "periods people"], state: GibbsState
    ) -> PersonModel:
        """Everyone's Gaussian model, given their labels and deviates."""
        experience = self.data.experience
        # `alpha + beta * experience`, in terms of independent standard normal effects.
        root = process.root
        loadings: tuple[Array, ...]
        if len(root) == 1:
            loadings = (jnp.broadcast_to(root[0, 0], residuals.shape),)
        else:
            loadings = (root[0, 0] + root[1, 0] * experience, root[1, 1] * experience)

        shock, noise = process.shocks
        shock_labels, noise_labels = state.labels
        shock_scale, noise_scale = scales_of(process, state)
        shock_scale = shock_scale * process.shock_sizes(experience)
        return PersonModel(
            y=residuals - noise_scale * pick(noise.mean, noise_labels),
            seen=self.data.seen,
            loadings=loadings,
            noise_variance=noise_scale**2 * pick(noise.variance, noise_labels),
            shock_mean=shock_scale * pick(shock.mean, shock_labels),
            shock_variance=shock_scale**2 * pick(shock.variance, shock_labels),
        )

    def by_person(
        self, process: GibbsProcess, residuals: Float[Array, "periods people"], state: GibbsState
    ) -> Float[Array, " people"]:
        """Each person's log-likelihood, given their labels and deviates."""
        people = self.people(process, residuals, state)
        filtered = jax.vmap(filter_forward, in_axes=(None, 1))(process.rho, people)
        return filtered.log_likelihood

    def given(self, state: GibbsState) -> Callable[[Array, Array], Float[Array, ""]]:
        """The log posterior as a function of `u` and the residuals.

        It adds the log prior, the log probability of the labels, and the log-likelihood.
        """
        label_counts = []
        kinds = zip(self.data.has_shock, state.labels, self.mixture_sizes, strict=True)
        for has_shock, labels, n_normals in kinds:
            counts = [(has_shock & (labels == k)).sum() for k in range(n_normals)]
            label_counts.append(jnp.stack(counts))

        def density(u: Array, residuals: Array) -> Array:
            process, total = self.process(u)
            for counts, shocks in zip(label_counts, process.shocks, strict=True):
                total += counts @ shocks.log_weight[:, 0]
            return total + self.by_person(process, residuals, state).sum()

        return density

    def moved(self, state: GibbsState, move: Float[Array, " moves"]) -> GibbsState:
        """The state after a Newton move.

        A move is of `u`, and then of the means' trends, which trade off with a skewed shock.
        """
        step, trend = jnp.split(move, [len(state.u)])
        return state._replace(u=state.u + step, means=state.means + self.data.trends @ trend)

    def of_moves(self, state: GibbsState) -> Callable[[Float[Array, " moves"]], Float[Array, ""]]:
        """The log posterior as a function of a Newton move from `state`."""
        density = self.given(state)

        def after(move: Array) -> Array:
            there = self.moved(state, move)
            return density(there.u, self.residuals(there.means))

        return after


def scales_of(process: GibbsProcess, state: GibbsState) -> Float[Array, "2 #people"]:
    """What multiplies each person's persistent shocks, and their transitory ones."""
    if state.deviates is None:
        return jnp.ones((2, 1))
    return jnp.exp(log_factors(process.dispersion, state.deviates) / 2)


def lay_out(surface: Surface) -> GibbsPanel:
    """The likelihood's panel as the Gibbs sampler needs it."""
    data = surface.data
    grid = surface.bound.grid
    n_earlier = len(grid.periods) - grid.width
    before_sample = ((n_earlier, 0), (0, 0))
    y = np.pad(data.y.T, before_sample)
    seen = np.pad(data.seen.T, before_sample)
    index = np.pad(data.means.index.T, before_sample)

    experience = grid.experience[data.stratum].T.astype(float)
    seen_now_or_later = np.logical_or.accumulate(seen[::-1])[::-1]
    live = (experience >= 0) & seen_now_or_later
    own_mean = index[:, data.stratum]
    trends = _trends(own_mean[seen], experience[seen], data.means.free)
    return GibbsPanel(y, seen, experience, live, data.stratum, index, data.means.free, trends)


def _trends(
    own_mean: Int[np.ndarray, " observations"],
    experience: Float[np.ndarray, " observations"],
    free: Bool[np.ndarray, "groups dates"],
) -> Float[np.ndarray, "groups dates trends"]:
    """Orthonormal polynomials in the average experience of the people behind each free mean."""
    totals = np.bincount(own_mean, experience, minlength=free.size)
    counts = np.bincount(own_mean, minlength=free.size)
    average = totals / np.maximum(counts, 1)
    scaled = average / max(experience.max(), 1)
    is_free = free.reshape(-1, 1)
    powers = np.vander(scaled, _TREND_DEGREE + 1) * is_free
    basis, singular_values, _ = np.linalg.svd(powers, full_matrices=False)
    basis = basis[:, singular_values > _REDUNDANT] * is_free
    return basis.reshape(*free.shape, basis.shape[1])
