"""The Gibbs sampler.

A sweep draws everyone's effects and AR(1) path, then which normal each shock came from, then the
means, then the parameters. That alone mixes slowly, because the paths all but fix the variances.
So each sweep begins with Metropolis moves that have the paths integrated out. Mixtures in the
persistent shock and variances by person need more: a Newton move in place of the random walk, and
draws of the labels and of those variances that also do without the paths.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import option
from jaxcov.likelihood.bayes import hierarchy, newton
from jaxcov.likelihood.bayes.chains import Chains, Sampler, Transition, Tuning
from jaxcov.likelihood.bayes.labels import draw_without_paths
from jaxcov.likelihood.bayes.mixtures import count_extras
from jaxcov.likelihood.bayes.mode import Approximation
from jaxcov.likelihood.bayes.moves import (
    draw_all,
    draw_labels,
    log_densities,
    metropolis,
    pick,
    sums_by_label,
)
from jaxcov.likelihood.bayes.panel_density import GibbsState, PanelDensity, lay_out, scales_of
from jaxcov.likelihood.bayes.paths import sample_backward
from jaxcov.likelihood.bayes.process import (
    GibbsProcess,
    GibbsShocks,
    SufficientStatistics,
    complete_log_density,
)
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.memory import require_memory

# In a sweep: the moves with the paths integrated out, the moves of each mixture's shape, and the
# passes over the parameters one at a time.
_COLLAPSED_MOVES = 3
_SHAPE_MOVES = 6
_PASSES = 3
# The sweeps that fit the latent variables to the starting parameters.
_SETTLING_SWEEPS = 10
# Each chain's working memory for one person in one period. A Newton move's gradient doubles it.
_BYTES_PER_OBSERVATION = 200

# The acceptance rates that the warm-up aims for. The first two are the usual ones for a random
# walk in several dimensions, and in one.
_JOINT_TARGET = 0.25
_SINGLE_TARGET = 0.44
_NEWTON_TARGET = 0.7
_DEVIATES_TARGET = 0.35
# With a Newton move, these are the places of its step size and of the deviates', among those of
# the collapsed moves.
_NEWTON = 0
_DEVIATES = 1

# A sweep's random numbers, by the step that uses them.
_RandomNumbers = dict[str, Array]


class _Latent(NamedTuple):
    """A draw of everyone's effects and path. `z` and the noise are in each person's own units."""

    effects: Float[Array, "effects people"]  # alpha and any beta
    permanent: Float[Array, "periods people"]  # alpha + beta * experience
    z: Float[Array, "periods people"]
    previous_z: Float[Array, "periods people"]
    noise: Float[Array, "periods people"]


class GibbsSampler(Sampler):
    """Samples the parameters together with everyone's latent variables."""

    panel: PanelDensity
    # That of `newton.newton_move`, or None if a random walk serves.
    root: Float[AnyArray, "moves moves"] | None = None

    def step(
        self,
        key: Array,
        state: GibbsState,
        factor: Float[Array, "u u"],
        sizes: Float[Array, " kinds"],
    ) -> tuple[GibbsState, Transition]:
        """One sweep. `sizes` are for the collapsed moves, the two mixtures, and each parameter."""
        panel = self.panel
        normals, uniforms = self._random_numbers(key, state)
        collapsed_sizes, shape_sizes, single_sizes = jnp.split(
            sizes, [_COLLAPSED_MOVES, _COLLAPSED_MOVES + 2]
        )

        # 1. The parameters, with the effects and the paths integrated out.
        if self.root is None:
            state, collapsed_rates = self._walk(state, factor, collapsed_sizes, normals, uniforms)
        else:
            state, collapsed_rates = self._newton(state, collapsed_sizes, normals, uniforms)
        u = state.u
        labels = state.labels

        # 2. The effects and the paths.
        process, _ = panel.process(u)
        scales = scales_of(process, state)
        residuals = panel.residuals(state.means)
        latent = self._draw_latent(process, residuals, state, normals["paths"])

        # 3. The mixtures' shapes given the shocks, and then the labels.
        shape_rates = jnp.zeros(2)
        if max(panel.mixture_sizes) > 1:
            # A first value with its own variance has the shape of a shock, in other units.
            units = jnp.where(panel.data.live, process.shock_sizes(panel.data.experience), 1)
            shocks = ((latent.z - process.rho * latent.previous_z) / units, latent.noise)
            steps = shape_sizes[:, None, None] * normals["shapes"] @ factor.T
            u, shape_rates = self._move_shapes(u, shocks, steps, uniforms["shapes"])
            process, _ = panel.process(u)
            labels = tuple(
                draw_labels(process.shocks[i], shocks[i], uniforms["labels"][i]) for i in range(2)
            )

        # 4. The means. What they gain, the noise loses.
        _, noise_labels = labels
        _, noise_scale = scales
        shift = self._draw_shift(
            process.transitory, noise_labels, latent.noise, noise_scale, normals["means"]
        )
        shift_by_person = panel.data.spread(shift)
        latent = latent._replace(noise=latent.noise - shift_by_person / noise_scale)

        # 5. One parameter at a time. These moves cost little, and serve any prior, tie or bound.
        log_factors = 2 * jnp.log(scales)
        sums = self._statistics(latent, labels, has_initial=process.initial is not None)
        density = self._given(sums, log_factors)
        steps = jnp.tile(jnp.diag(single_sizes), (_PASSES, 1)) * normals["conditional"][:, None]
        u, probabilities = metropolis(density, u, steps, uniforms["conditional"])
        single_rates = probabilities.reshape(_PASSES, -1).mean(axis=0)
        process, _ = panel.process(u)
        deviates = None
        if process.is_hierarchical:
            # People's factors were held while the dispersions moved, so their deviates change.
            deviates = hierarchy.deviates_of(process.dispersion, log_factors)
        state = GibbsState(u, state.means + shift, labels, deviates)

        # 6. With a mixture in the persistent shock, the labels again, without the paths.
        if panel.mixture_sizes[0] > 1:
            rest = residuals - shift_by_person - latent.permanent
            people = panel.people(process, rest, state)
            by_age = process.shock_sizes(panel.data.experience)
            labels = draw_without_paths(process, people, rest, scales, by_age, uniforms["pairs"])
            state = state._replace(labels=labels)

        rates = jnp.concatenate([collapsed_rates, shape_rates, single_rates])
        return state, Transition(u, state.means, rates, diverged=jnp.array(False))

    def retuned(self, states: GibbsState) -> "GibbsSampler":
        """Fit the Newton move to the curvature where the chains are."""
        if self.root is None:
            return self
        curvatures = np.asarray(_curvatures(self.panel, states))
        return replace(self, root=newton.inverse_root(curvatures))

    def _random_numbers(
        self, key: Array, state: GibbsState
    ) -> tuple[_RandomNumbers, _RandomNumbers]:
        """All of a sweep's standard normals, and all of its uniforms."""
        size = len(state.u)
        n_periods, n_people = self.panel.data.y.shape
        normal_shapes: dict[str, tuple[int, ...]] = {
            "collapsed": (_COLLAPSED_MOVES, size),
            "conditional": (_PASSES * size,),
            "means": state.means.shape,
            "paths": (2 + n_periods, n_people),
            "shapes": (2, _SHAPE_MOVES, size),
        }
        uniform_shapes: dict[str, tuple[int, ...]] = {
            "collapsed": (_COLLAPSED_MOVES,),
            "conditional": (_PASSES * size,),
        }
        if max(self.panel.mixture_sizes) > 1:
            uniform_shapes["shapes"] = (2, _SHAPE_MOVES)
            uniform_shapes["labels"] = (2, n_periods, n_people)
        if self.panel.mixture_sizes[0] > 1:
            uniform_shapes["pairs"] = (n_periods, n_people)
        if self.root is not None:
            normal_shapes["newton"] = (len(self.root),)
        if state.deviates is not None:
            normal_shapes["deviates"] = (_COLLAPSED_MOVES, 2, n_people)
            uniform_shapes["deviates"] = (_COLLAPSED_MOVES, n_people)
        normal_key, uniform_key = jax.random.split(key)
        normals = draw_all(jax.random.normal, normal_key, normal_shapes)
        uniforms = draw_all(jax.random.uniform, uniform_key, uniform_shapes)
        return normals, uniforms

    def _walk(
        self,
        state: GibbsState,
        factor: Float[Array, "u u"],
        sizes: Float[Array, " collapsed"],
        normals: _RandomNumbers,
        uniforms: _RandomNumbers,
    ) -> tuple[GibbsState, Float[Array, " collapsed"]]:
        """Random-walk moves of `u` without the paths, and their probabilities of acceptance."""
        # The moves are of the model's parameters. With mixtures, every other one is of the shapes.
        is_extra = np.arange(len(state.u)) >= self.panel.kernel.size
        is_moving = np.tile(~is_extra, (_COLLAPSED_MOVES, 1))
        if is_extra.any():
            is_moving[1::2] = is_extra
        steps = sizes[:, None] * (is_moving * normals["collapsed"]) @ factor.T
        residuals = self.panel.residuals(state.means)
        density = self.panel.given(state)
        u, rates = metropolis(
            lambda u: density(u, residuals), state.u, steps, uniforms["collapsed"]
        )
        return state._replace(u=u), rates

    def _newton(
        self,
        state: GibbsState,
        sizes: Float[Array, " collapsed"],
        normals: _RandomNumbers,
        uniforms: _RandomNumbers,
    ) -> tuple[GibbsState, Float[Array, " collapsed"]]:
        """Moves of any deviates and then a Newton move, all without the paths, and their rates."""
        assert self.root is not None
        panel = self.panel
        rates = jnp.zeros(_COLLAPSED_MOVES)
        if state.deviates is not None:
            process, _ = panel.process(state.u)
            residuals = panel.residuals(state.means)

            def density_by_person(deviates: Array) -> Array:
                there = state._replace(deviates=deviates)
                log_prior = -(deviates**2).sum(axis=0) / 2
                return panel.by_person(process, residuals, there) + log_prior

            steps = sizes[_DEVIATES] * normals["deviates"]
            deviates, probabilities = metropolis(
                density_by_person, state.deviates, steps, uniforms["deviates"]
            )
            state = state._replace(deviates=deviates)
            rates = rates.at[_DEVIATES].set(probabilities.mean())
        uniform = uniforms["collapsed"][_NEWTON]
        move, probability = newton.newton_move(
            panel.of_moves(state), self.root, sizes[_NEWTON], normals["newton"], uniform
        )
        return panel.moved(state, move), rates.at[_NEWTON].set(probability)

    def _draw_latent(
        self,
        process: GibbsProcess,
        residuals: Float[Array, "periods people"],
        state: GibbsState,
        normals: Float[Array, "2+periods people"],
    ) -> _Latent:
        people = self.panel.people(process, residuals, state)
        draw_everyone = jax.vmap(sample_backward, in_axes=(None, 1, 1), out_axes=1)
        standard_effects, z = draw_everyone(process.rho, people, normals)
        permanent = people.loadings[0] * standard_effects[0]
        if len(people.loadings) == 2:
            permanent += people.loadings[1] * standard_effects[1]

        shock_scale, noise_scale = scales_of(process, state)
        noise = (residuals - z - permanent) / noise_scale
        z = z / shock_scale
        previous_z = jnp.pad(z, ((1, 0), (0, 0)))[:-1]
        return _Latent(process.root @ standard_effects, permanent, z, previous_z, noise)

    def _move_shapes(
        self,
        u: Float[Array, " u"],
        shocks: tuple[Float[Array, "periods people"], ...],
        steps: Float[Array, "2 moves u"],
        uniforms: Float[Array, "2 moves"],
    ) -> tuple[Float[Array, " u"], Float[Array, " 2"]]:
        """Move each mixture's shape given its shocks, with their labels summed out."""
        rates = jnp.zeros(2)
        # In `u`, the model's parameters are followed by each mixture's values in turn.
        first = self.panel.kernel.size
        for kind, n_normals in enumerate(self.panel.mixture_sizes):
            if n_normals == 1:
                continue
            end = first + count_extras(n_normals)
            is_own = np.zeros(len(u), bool)
            is_own[first:end] = True
            first = end
            density = self._given_shocks(kind, shocks[kind])
            u, probabilities = metropolis(density, u, steps[kind] * is_own, uniforms[kind])
            rates = rates.at[kind].set(probabilities.mean())
        return u, rates

    def _given_shocks(
        self, kind: int, shocks: Float[Array, "periods people"]
    ) -> Callable[[Float[Array, " u"]], Float[Array, ""]]:
        """The log posterior of `u` given the persistent shocks (0) or the transitory ones (1)."""

        def density(u: Array) -> Array:
            process, log_prior = self.panel.process(u)
            by_normal = log_densities(process.shocks[kind], shocks)
            of_mixture = reduce(jnp.logaddexp, by_normal)
            return log_prior + jnp.where(self.panel.data.has_shock[kind], of_mixture, 0).sum()

        return density

    def _draw_shift(
        self,
        transitory: GibbsShocks,
        labels: Int[Array, "periods people"],
        noise: Float[Array, "periods people"],
        scale: Float[Array, " #people"],
        normals: Float[Array, "groups dates"],
    ) -> Float[Array, "groups dates"]:
        """Draw the change in the means, under their flat prior.

        With `e` the noise less its own mean and `w` its precision, each change is normal with mean
        `sum(w e) / sum(w)` and variance `1 / sum(w)`.
        """
        data = self.panel.data
        weight = data.seen / (scale**2 * pick(transitory.variance, labels))
        errors = scale * (noise - pick(transitory.mean, labels))
        n_strata = data.index.shape[1]
        members = (data.stratum[:, None] == jnp.arange(n_strata)).astype(float)
        by_stratum = jnp.stack([weight, weight * errors]) @ members
        by_mean = jnp.zeros((2, data.free.size)).at[:, data.index].add(by_stratum)
        precision, weighted_errors = by_mean.reshape(2, *data.free.shape)
        shift = weighted_errors / precision + normals / jnp.sqrt(precision)
        return jnp.where(data.free, shift, 0)

    def _statistics(
        self, latent: _Latent, labels: tuple[Int[Array, "periods people"], ...], has_initial: bool
    ) -> SufficientStatistics:
        data = self.panel.data
        sizes = self.panel.mixture_sizes
        effects, _, z, previous, noise = latent
        ones = jnp.ones_like(z)
        of_z = [ones, z, previous, z**2, z * previous, previous**2]
        of_noise = [ones, noise, noise**2]
        is_shock = data.live
        initial = None
        if has_initial:
            is_shock = data.live & (data.experience > 0)
            initial = sums_by_label([ones, z, z**2], data.experience == 0, labels[0], sizes[0])
        return SufficientStatistics(
            people=jnp.array(z.shape[1], float),
            effects=effects @ effects.T,
            persistent=sums_by_label(of_z, is_shock, labels[0], sizes[0]),
            transitory=sums_by_label(of_noise, data.seen, labels[1], sizes[1]),
            initial=initial,
        )

    def _given(
        self, sums: SufficientStatistics, log_factors: Float[Array, " shocks #people"]
    ) -> Callable[[Float[Array, " u"]], Float[Array, ""]]:
        """The log posterior of `u` given every latent variable."""
        density_of_factors = hierarchy.factors_density(log_factors)

        def density(u: Array) -> Array:
            process, total = self.panel.process(u)
            if process.is_hierarchical:
                total += density_of_factors(process.dispersion)
            return total + complete_log_density(process, sums)

        return density


@compiling.kernel
def _curvatures(panel: PanelDensity, states: GibbsState) -> Float[Array, "chains moves moves"]:
    """Minus the log posterior's Hessian by a Newton move, where each chain is."""
    size = states.u.shape[1] + panel.data.trends.shape[-1]
    return jax.lax.map(lambda state: newton.curvature(panel.of_moves(state), size), states)


def start_chains(
    near: Approximation,
    order: tuple[int, ...],
    mixtures: tuple[int, ...],
    hierarchical: bool,
    n_chains: int,
    seed: int,
) -> Chains:
    """Chains that are scattered about the mode, with latent variables that suit their starts."""
    surface = near.surface
    n_people = len(surface.data.y)
    uses_newton = hierarchical or mixtures[0] > 1
    needed_bytes = _BYTES_PER_OBSERVATION * n_chains * n_people * surface.bound.kernel.n_periods
    if uses_newton:
        needed_bytes *= 2
    require_memory(
        needed_bytes,
        f"Drawing the paths of {n_people:,} people in {n_chains} chains",
        f"Use fewer chains, or {option('method', 'nuts')}",
    )

    data = lay_out(surface)
    panel = PanelDensity(near.space, surface.bound.kernel, jax.device_put(data), order, mixtures)
    root = None
    if uses_newton:
        # It makes no move until the warm-up has found the curvature.
        n_moving = len(near.u) + data.trends.shape[-1]
        root = np.zeros((n_moving, n_moving))
    sampler = GibbsSampler(near.space, panel, root)

    states = _first_states(near, data.y.shape, hierarchical, n_chains, seed)
    tuning = _first_tuning(near, n_people, uses_newton, n_chains)
    chains = Chains(sampler, states, tuning, seed)
    chains.settle(_SETTLING_SWEEPS)
    return chains


def _first_states(
    near: Approximation, shape: tuple[int, ...], hierarchical: bool, n_chains: int, seed: int
) -> GibbsState:
    """The chains' starts, along a first axis. Every shock starts in the first normal."""
    u = []
    means = []
    for chain in range(n_chains):
        start, _ = near.scatter(np.random.default_rng([seed, chain]))
        u.append(start.u)
        means.append(start.point.means)
    n_periods, n_people = shape
    labels = np.zeros((n_chains, n_periods, n_people), np.int8)
    deviates = None
    if hierarchical:
        random = np.random.default_rng([seed, n_chains])
        deviates = random.standard_normal((n_chains, 2, n_people))
    return GibbsState(np.array(u), np.array(means), (labels, labels), deviates)


def _first_tuning(near: Approximation, n_people: int, uses_newton: bool, n_chains: int) -> Tuning:
    """Rough step sizes, in the order of `GibbsSampler.step`, which the warm-up then adapts."""
    size = len(near.u)
    n_joint = _COLLAPSED_MOVES + 2
    # The best step of a random walk shrinks with the root of its dimension.
    joint_sizes = np.full(n_joint, 2 / size**0.5)
    # Given the latent variables, a parameter is known to about 1 / sqrt(people).
    single_sizes = np.minimum(np.diag(near.factor), 3 / n_people**0.5)
    log_sizes = np.log(np.concatenate([joint_sizes, single_sizes]))
    targets = np.concatenate([np.full(n_joint, _JOINT_TARGET), np.full(size, _SINGLE_TARGET)])
    if uses_newton:
        targets[_NEWTON] = _NEWTON_TARGET
        targets[_DEVIATES] = _DEVIATES_TARGET
    return Tuning(near.factor, np.tile(log_sizes, (n_chains, 1)), targets)
