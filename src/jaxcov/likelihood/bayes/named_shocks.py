"""Turns the distributions that `shocks` names into the Gibbs sampler's own options."""

from dataclasses import replace

from jaxcov.errors import JaxcovError, option
from jaxcov.methods import Gibbs
from jaxcov.models.distributions import BY_PERSON, normals_in
from jaxcov.models.model import Model, kind_of, with_shocks, without_shocks

# The sampler's name for the shock of each kind of component.
_SHOCK_OF = {"persistent": "shock", "transitory": "transitory"}


def for_the_sampler(model: Model, method: Gibbs) -> tuple[Model, Gibbs]:
    """Move the distributions out of the model, since the sampler draws their parameters itself."""
    if method.shocks is not None:
        model = with_shocks(model, method.shocks)
    named = {kind_of(each): each.shocks for each in model.components if each.shocks}
    if not named:
        return model, method
    if method.mixture is not None or method.hierarchical:
        raise JaxcovError(
            f"{option('shocks')} says all that {option('mixture')} and {option('hierarchical')} "
            "do. Remove those."
        )
    sizes = {}
    for kind, text in named.items():
        n_normals = normals_in(text.removesuffix(BY_PERSON).removesuffix("+"))
        if kind not in _SHOCK_OF or n_normals is None:
            raise JaxcovError(
                f"The Gibbs sampler cannot give the {kind} part {text} shocks. It takes mixture "
                f"and {BY_PERSON}, for the persistent and the transitory part. Use "
                f"{option('method', 'smm')}."
            )
        sizes[_SHOCK_OF[kind]] = n_normals
    n_by_person = sum(text.endswith(BY_PERSON) for text in named.values())
    if n_by_person == 1:
        raise JaxcovError(
            "The Gibbs sampler gives each person their own variance of both shocks, or of neither. "
            f"Make both {BY_PERSON}."
        )
    settled = replace(method, shocks=None, mixture=sizes, hierarchical=n_by_person > 0)
    return without_shocks(model), settled
