"""The models that the Gibbs sampler takes, and their density given every latent variable."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov.errors import JaxcovError, listing, option
from jaxcov.likelihood.bayes.mixtures import MixtureDraw, mixtures_from
from jaxcov.models.bound import BoundModel
from jaxcov.models.kernel import Kernel
from jaxcov.models.model import Model

_ROLES = ("effects", "persistent", "transitory")


class GibbsShocks(NamedTuple):
    """The normals that one kind of shock is drawn from: normal x period."""

    log_weight: Array
    mean: Array
    variance: Array

    def log_density(self, count: Any, total: Any, squares: Any) -> Array:
        """Of shocks, from their count, sum and sum of squares in each normal and period."""
        deviations = squares - 2 * self.mean * total + count * self.mean**2
        spread = self.log_weight - jnp.log(self.variance) / 2
        return count * spread - deviations / (2 * self.variance)


class GibbsProcess(NamedTuple):
    root: Array  # a lower triangle, whose square is the covariance of alpha and beta
    rho: Array
    persistent: GibbsShocks
    transitory: GibbsShocks
    dispersion: Array  # of each shock's variance among people; empty if they share it


class Statistics(NamedTuple):
    """All that the parameters depend on, given the latent variables. Shocks: normal x period."""

    people: Array
    effects: Array  # the sum of their outer products
    # Sums of 1, z, the previous z, z squared, their product, and the previous z squared.
    persistent: Array
    transitory: Array  # sums of 1, the shock and its square


def term_order(model: Model, bound: BoundModel) -> tuple[int, ...]:
    """Where the permanent, persistent and transitory terms are. Refuses any other model."""
    roles: list[str | None] = [declaration.gibbs_role for declaration in bound.declarations]
    others = f"{option('method', 'nuts')} or {option('method', 'mh')}"
    if len(roles) != len(_ROLES) or set(roles) != set(_ROLES):
        raise JaxcovError(
            f"The Gibbs sampler cannot take the model {model.name}. It takes sty, hip, sty-trend, "
            "sty-cycle and their like: a fixed effect with or without growth, an AR(1) from entry "
            f"and white noise, with variances that change only over time. Use {others}."
        )
    slots = [
        slot
        for declaration in bound.declarations
        for slot in declaration.slots
        if slot.kind == "variance"
    ]
    if zero := [slot.name for slot in slots if bound.constant.get(slot.name) == 0]:
        raise JaxcovError(
            f"The Gibbs sampler needs every variance above 0, but {listing(zero)} is fixed at 0. "
            f"Use a model without that part, or {others}."
        )
    return tuple(map(roles.index, _ROLES))


def read_process(
    kernel: Kernel, order: tuple[int, ...], x: Array, extras: Array, sizes: tuple[int, ...]
) -> GibbsProcess:
    shapes, dispersion = jnp.split(extras, [3 * (sum(sizes) - 2)])
    mixtures = mixtures_from(shapes, sizes)
    values = kernel.values(x)
    effects, persistent, transitory = (kernel.terms[i].gibbs_form(values[i]) for i in order)
    one, other = (
        _shocks(jnp.broadcast_to(form.variance, kernel.n_periods), mixture)
        for form, mixture in zip((persistent, transitory), mixtures, strict=True)
    )
    return GibbsProcess(effects.root, persistent.rho, one, other, dispersion)


def _shocks(variance: Array, mixture: MixtureDraw) -> GibbsShocks:
    weight, mean, sd = (each[:, None] for each in mixture)
    return GibbsShocks(jnp.log(weight), mean * jnp.sqrt(variance), sd**2 * variance)


def complete_log_density(process: GibbsProcess, sums: Statistics) -> Array:
    """Of the effects, the shocks and the normals that they came from, without constants."""
    rho, root = process.rho, process.root
    count, z, previous, z_squared, product, previous_squared = sums.persistent
    squares = z_squared - 2 * rho * product + rho**2 * previous_squared
    total = process.persistent.log_density(count, z - rho * previous, squares).sum()
    total += process.transitory.log_density(*sums.transitory).sum()
    total -= sums.people * jnp.log(jnp.diag(root)).sum() + sums.effects[0, 0] / root[0, 0] ** 2 / 2
    if len(root) == 2:
        net_of_alpha = jnp.stack([-root[1, 0] / root[0, 0], 1]) / root[1, 1]
        total -= net_of_alpha @ sums.effects @ net_of_alpha / 2
    return total
