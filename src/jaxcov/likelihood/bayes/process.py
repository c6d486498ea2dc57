"""The models that the Gibbs sampler takes, and their density given every latent variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError, listing, option
from jaxcov.likelihood.bayes.mixtures import MixtureDraw, count_extras, mixtures_from
from jaxcov.models.bound import BoundModel
from jaxcov.models.kernel import Kernel
from jaxcov.models.model import Model

_ROLES = ("effects", "persistent", "transitory")


class GibbsShocks(NamedTuple):
    """The normals that one kind of shock is drawn from."""

    log_weight: Float[Array, "normals 1"]
    mean: Float[Array, "normals periods"]
    variance: Float[Array, "normals periods"]

    def log_density(self, count: Array | int, total: Array, squares: Array) -> Array:
        """The log density of shocks and their labels, without its constant.

        It needs only their `count`, their `total` and their sum of `squares`, in each normal and
        period: `count * (log(weight) - log(variance) / 2) - sum((shock - mean)**2) / (2 variance)`.
        """
        squared_deviations = squares - 2 * self.mean * total + count * self.mean**2
        for_each_shock = self.log_weight - jnp.log(self.variance) / 2
        return count * for_each_shock - squared_deviations / (2 * self.variance)


class GibbsProcess(NamedTuple):
    """An earnings process at given values: a person's effects, an AR(1), and white noise."""

    # A lower triangle. `root @ root.T` is the covariance of alpha and, if there is growth, beta.
    root: Float[Array, "effects effects"]
    rho: Float[Array, ""]
    persistent: GibbsShocks
    transitory: GibbsShocks
    # That of each shock's variance among people. It is empty if they all have the same.
    dispersion: Float[Array, " shocks"]
    # The SD of the AR(1)'s first value over that of a shock, unless that value is a plain shock.
    initial: Float[Array, " periods"] | None = None

    def shock_sizes(
        self, experience: Float[Array, "periods people"]
    ) -> Float[Array, "periods people"]:
        """What multiplies each persistent shock: 0 before entry, `initial` at entry, and then 1."""
        has_entered = jnp.where(experience >= 0, 1.0, 0.0)
        if self.initial is None:
            return has_entered
        return jnp.where(experience == 0, self.initial[:, None], has_entered)

    @property
    def shocks(self) -> tuple[GibbsShocks, GibbsShocks]:
        return self.persistent, self.transitory

    @property
    def is_hierarchical(self) -> bool:
        return len(self.dispersion) > 0


class SufficientStatistics(NamedTuple):
    """All that the parameters depend on, given the latent variables."""

    people: Float[Array, ""]  # their number
    effects: Float[Array, "effects effects"]  # the sum of their outer products
    # Sums of 1, z, the previous z, z squared, their product, and the previous z squared.
    persistent: Float[Array, "6 normals periods"]
    # Sums of 1, the shock and its square.
    transitory: Float[Array, "3 normals periods"]
    # The same for the AR(1)'s first values, if they have their own variance and are left out above.
    initial: Float[Array, "3 normals periods"] | None = None


def term_order(model: Model, bound: BoundModel) -> tuple[int, ...]:
    """Where the permanent, persistent and transitory terms are. Refuses any other model."""
    roles: list[str | None] = [declaration.gibbs_role for declaration in bound.declarations]
    others = f"{option('method', 'nuts')} or {option('method', 'mh')}"
    if len(roles) != len(_ROLES) or set(roles) != set(_ROLES):
        raise JaxcovError(
            f"The Gibbs sampler cannot take the model {model.name}. It takes sty, hip, sty-trend, "
            "sty-cycle and their like: a fixed effect with or without growth, an AR(1) from entry "
            "with a constant rho and perhaps its own initial variance, and white noise, with "
            f"variances that change only over time. Use {others}."
        )
    slots = [
        slot
        for declaration in bound.declarations
        for slot in declaration.slots
        if slot.kind == "variance"
    ]
    zero = [slot.name for slot in slots if bound.constant.get(slot.name) == 0]
    if zero:
        raise JaxcovError(
            f"The Gibbs sampler needs every variance above 0, but {listing(zero)} is fixed at 0. "
            f"Use a model without that part, or {others}."
        )
    return tuple(map(roles.index, _ROLES))


def read_process(
    kernel: Kernel,
    order: tuple[int, ...],
    x: Float[Array, " k"],
    extras: Float[Array, " extras"],
    sizes: tuple[int, ...],
) -> GibbsProcess:
    """The process at the coordinates `x`. `extras` are the mixtures' values, then any dispersions.

    `order` is from `term_order`, and `sizes` has the number of normals in each kind of shock.
    """
    n_shapes = sum(count_extras(size) for size in sizes)
    shapes, dispersion = jnp.split(extras, [n_shapes])
    persistent_mixture, transitory_mixture = mixtures_from(shapes, sizes)
    values = kernel.values(x)
    effects, persistent, transitory = (kernel.terms[i].gibbs_form(values[i]) for i in order)
    initial = None
    if persistent.initial is not None:
        ratio = jnp.sqrt(persistent.initial / persistent.variance)
        initial = jnp.broadcast_to(ratio, kernel.n_periods)
    return GibbsProcess(
        root=effects.root,
        rho=persistent.rho,
        persistent=_scaled(persistent_mixture, persistent.variance, kernel.n_periods),
        transitory=_scaled(transitory_mixture, transitory.variance, kernel.n_periods),
        dispersion=dispersion,
        initial=initial,
    )


def _scaled(
    mixture: MixtureDraw, variance: Float[Array, " #periods"], n_periods: int
) -> GibbsShocks:
    """Give a standardised mixture this variance in each period."""
    variance = jnp.broadcast_to(variance, n_periods)
    return GibbsShocks(
        log_weight=jnp.log(mixture.weight[:, None]),
        mean=mixture.mean[:, None] * jnp.sqrt(variance),
        variance=mixture.sd[:, None] ** 2 * variance,
    )


def complete_log_density(process: GibbsProcess, sums: SufficientStatistics) -> Float[Array, ""]:
    """The log density of the effects, the shocks and their labels, without its constant."""
    # The persistent shock is `z - rho * previous`.
    rho = process.rho
    count, z, previous, z_squared, product, previous_squared = sums.persistent
    shock_total = z - rho * previous
    shock_squares = z_squared - 2 * rho * product + rho**2 * previous_squared
    total = process.persistent.log_density(count, shock_total, shock_squares).sum()
    total += process.transitory.log_density(*sums.transitory).sum()
    if process.initial is not None and sums.initial is not None:
        log_weight, mean, variance = process.persistent
        first = GibbsShocks(log_weight, mean * process.initial, variance * process.initial**2)
        total += first.log_density(*sums.initial).sum()

    # Each person's effects add `-log det(root) - |solve(root, effects)|**2 / 2`.
    root = process.root
    log_determinant = jnp.log(jnp.diag(root)).sum()
    alpha_squares = sums.effects[0, 0] / root[0, 0] ** 2
    total -= sums.people * log_determinant + alpha_squares / 2
    if len(root) == 2:
        beta_net_of_alpha = jnp.stack([-root[1, 0] / root[0, 0], 1]) / root[1, 1]
        total -= beta_net_of_alpha @ sums.effects @ beta_net_of_alpha / 2
    return total
