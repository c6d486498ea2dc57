"""Which models and data the filter on a grid takes, and what the data settles in the model."""

import copy
import math

import numpy as np

from jaxcov.errors import JaxcovError, option
from jaxcov.likelihood.nonlinear.means import net_of_wave_means
from jaxcov.likelihood.nonlinear.survey import Survey
from jaxcov.likelihood.scope import whole_sample
from jaxcov.models.markov import USUAL_SCALE, Markov, Nonlinear, TransitoryMixture
from jaxcov.models.model import Model, restricted, restrictions_of
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.people.histories import Histories, People

# The usual scale serves earnings whose standard deviation is within this factor of it.
_NEAR_USUAL = 2.5


def parts_of(model: Model) -> tuple[Markov, TransitoryMixture]:
    """Return the model's two parts, or refuse a model that would need a second state."""
    states = [each for each in model.components if isinstance(each, Markov)]
    noises = [each for each in model.components if isinstance(each, TransitoryMixture)]
    if (len(states), len(noises), len(model.components)) != (1, 1, 2):
        raise JaxcovError(
            "The likelihood of a non-linear process follows one state. It takes one Nonlinear or "
            "Markov component and one TransitoryMixture, and no others. Remove those, or use "
            f"{option('method', 'smm')}. For years with no earnings, use abb with no_earnings."
        )
    return states[0], noises[0]


def people_to_fit(moments: CovarianceSet) -> People:
    """Return the people, net of each wave's mean unless raw products say that those are 0."""
    people = whole_sample(moments).people
    refused = {option("by", moments.scheme.by): moments.scheme.by != "time"}
    refused[option("cohort")] = bool(moments.cohort_labels)
    for name, is_used in refused.items():
        if is_used:
            raise JaxcovError(
                f"A non-linear process has one mean for each wave, and follows age itself, so "
                f"{name} does not apply. Remove it, and put other means in {option('controls')}."
            )
    if len(moments.scheme.variables) > 1:
        raise JaxcovError("A non-linear process is of one variable. Leave out the others.")
    if people.outline.weighted and any(people.map(_has_period_weights, "Weights")):
        raise JaxcovError(
            f"A likelihood weights whole histories, so {option('period_weight')} does not apply. "
            f"Use {option('person_weight')}."
        )
    return people if moments.scheme.raw_products else net_of_wave_means(people)


def _has_period_weights(histories: Histories) -> bool:
    return histories.has_period_weights


def settled(model: Model, survey: Survey, step: int, has_experience: bool) -> Model:
    """Copy the model with what the data decides, so that it means the same on any other dates."""
    # With no column of experience, terms in it would be trends in time.
    most_in_age = len(survey.layout.ages) - 2 if has_experience else 0
    most_initial = survey.n_starting_ages - 1 if has_experience else 0
    scale = USUAL_SCALE
    if abs(math.log(survey.sd / USUAL_SCALE)) > math.log(_NEAR_USUAL):
        scale *= 2.0 ** np.round(np.log2(survey.sd / USUAL_SCALE)).item()

    components = [copy.copy(component) for component in model.components]
    for component in components:
        assert isinstance(component, Markov | TransitoryMixture)
        chosen = {"scale": component.scale or scale}
        if isinstance(component, Markov):
            chosen["step"] = step
            chosen["initial_degree"] = min(component.initial_degree, most_initial)
        if isinstance(component, Nonlinear | TransitoryMixture):
            chosen["age_degree"] = min(component.age_degree, most_in_age)
        for name, value in chosen.items():
            object.__setattr__(component, name, value)
    return restricted(Model(components, name=model.name), **vars(restrictions_of(model)))
