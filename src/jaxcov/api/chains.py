"""`markov_chain`: from a model and its values to a chain, with no fit."""

from collections.abc import Mapping

from jaxcov.api.fit import ModelLike
from jaxcov.api.result import Result
from jaxcov.api.simulation import Values, true_model
from jaxcov.boundary import public
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, announce
from jaxcov.report.macro.chain import MarkovChain, notices_of
from jaxcov.report.macro.export import ChainOptions, make_chain
from jaxcov.report.macro.published import published


@public
def markov_chain(
    model: ModelLike,
    params: Values,
    states: int | Mapping[str, int] = 7,
    *,
    method: str = "rouwenhorst",
    ages: int | None = None,
    stationary: bool = False,
    width: float = 3.0,
    step: int = 1,
    observed: str = "mean",
    mean_one: bool = False,
    unit: str = "year",
    accept: Accept = (),
) -> MarkovChain:
    """A finite Markov chain for published values, as `Result.markov_chain` gives for a fit.

    Args:
        model: A model, a preset's name or a model file. It may vary with experience, but not by
            period or cohort.
        params: Values by name. A polynomial's term that is left out is 0.
        ages: How many of the chain's periods, from entry. Give this, or `stationary`.
        unit: The period that the values are for: "year", "quarter" or "month".
        states, method, stationary, width, step, observed, mean_one, accept: As in
            `Result.markov_chain`.

    Returns:
        A `MarkovChain`.

    Example:
        >>> values = {"var_alpha": 0.058, "rho": 0.988, "var_shock": 0.015, "var_transitory": 0.061}
        >>> jaxcov.markov_chain("sty", values, ages=40).transition.shape
        (39, 63, 63)
    """
    if isinstance(model, Result):
        raise JaxcovError("A result has its own values. Use its method, result.markov_chain().")
    options = ChainOptions(
        states=states,
        method=method,
        width=width,
        ages=ages,
        stationary=stationary,
        step=step,
        observed=observed,
        mean_one=mean_one,
        accepted=accepted_codes(accept),
    )
    chain = make_chain(published(*true_model(model, params), unit, options), options)
    announce(notices_of(chain))
    return chain
