"""`simulate`: from a model and its values to a panel."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from jaxcov.api.fit import ModelLike
from jaxcov.api.panel import Panel, panel_of, people_of
from jaxcov.api.result import Result, fit_of
from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, require_count
from jaxcov.likelihood.bayes.mixtures import median_shocks
from jaxcov.models.effects import variables_named
from jaxcov.models.model import Model, covariates_of, effects_of, with_shocks
from jaxcov.models.specification import find_model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import DatePairs
from jaxcov.people.origin import Source, source_of
from jaxcov.periods import Calendar
from jaxcov.report.parameters import rebind
from jaxcov.runtime.memory import budget
from jaxcov.simulation.design import Date, Design, cohort_design, copied_design
from jaxcov.simulation.observation import Observe, as_observe, make_observer
from jaxcov.simulation.people import Simulated
from jaxcov.simulation.process import ShockChoice, make_process
from jaxcov.simulation.truth import make_truth

Values: TypeAlias = Mapping[str, float] | pd.Series


@public
def simulate(
    model: ModelLike | Result,
    params: Values | None = None,
    *,
    people: int | None = None,
    periods: int | None = None,
    first: Date | None = None,
    entry_every: int | None = None,
    entries: Iterable[Date] | None = None,
    attrition: float = 0.0,
    like: Panel | None = None,
    annual: str | None = None,
    shocks: ShockChoice = "normal",
    seed: int = 0,
    replicate: int = 0,
    observe: Observe | None = None,
) -> Panel:
    """Draw a panel of log earnings with mean 0.

    A model of several variables gives them in the order in which its components first name them.

    Args:
        model: A model, a preset's name, a model file, or a fitted result. A result supplies its
            estimates and, unless `periods` or `like` is given, its own panel's pattern.
        params: Values by name. One left out is 1 if a loading and 0 if a polynomial's term.
        people: In all, split evenly over the entry cohorts or over the patterns of `like`.
        periods: The length of the panel.
        first: The first period, such as 1980, "1975Q1" or "1990M1". The default is 1.
        entry_every: A new cohort enters this often. By default, everyone enters at the start.
        entries: Or list the entry periods, which may precede the panel.
        attrition: The probability each period of leaving for good.
        like: Copy this panel's dates, gaps, entry periods, cohorts, clusters and weights.
        annual: Turn whole years of quarters or months into one value: "mean" for the mean of log
            earnings, or "total" for the log of mean earnings.
        shocks: "normal", "t(5)", "lognormal", "exponential", "uniform", "arch(0.3)",
            "garch(0.2, 0.7)" or "mixture(0.9, 0, 1; 0.1, -2, 3)" (share, mean and SD of each
            normal), scaled to the model's variances. Or a mapping by component, such as
            `{"transitory": "t(5)"}`.
        seed: Decides who leaves when and, with `replicate`, the shocks.
        replicate: Gives the panel of that replicate of `montecarlo` with the same seed.
        observe: What is seen of each person: "attrition(0.05, -2)", "nonresponse(0.1, -1)",
            "drop_below(-1)", "top_code(0.8)" or "misreport(0.1, 0.2)", with & between several. Or a
            JAX function `f(key, y, h)` of one person's earnings and experience, which returns what
            is seen, with NaN for the rest.

    Returns:
        A `Panel`. A result's estimated mixtures, ARCH or variances by person are kept in it.

    >>> values = {"var_alpha": 0.1, "rho": 0.9, "var_shock": 0.02, "var_transitory": 0.05}
    >>> len(jaxcov.simulate("sty", values, people=100, periods=5).to_frame())
    500
    """
    layout = Layout(periods, first, entry_every, entries, attrition, like, annual)
    drawn = simulated_people(model, params, layout, people, shocks, seed, replicate, observe)
    if drawn.n_bytes <= budget() / 2 or drawn.design.cluster is not None:
        return panel_of(source_of(drawn.in_memory("A panel")))
    return panel_of(Source(drawn, None))


def simulated_people(
    model: ModelLike | Result,
    params: Values | None,
    layout: "Layout",
    people: int | None,
    shocks: ShockChoice,
    seed: int,
    replicate: int,
    observe: Observe | None = None,
) -> Simulated:
    """Check the arguments of `simulate`, and return its people, who are not yet drawn."""
    require_count("replicate", replicate, 0)
    if replicate >= 2**32:
        raise JaxcovError("replicate must be below 2^32. Use another seed instead.")
    design = layout.design(people, seed, model, latent=True)
    design.require_room()
    found, values = true_model(model, params)
    process = make_process(make_truth(found, values, design), shocks)
    rule = as_observe(observe)
    observer = None if rule is None else make_observer(rule, design)
    return Simulated(process, design, seed, replicate, observer)


def true_model(model: ModelLike | Result, params: Values | None) -> tuple[Model, dict[str, float]]:
    """Return the model and its values. `params` add to a result's estimates, or replace them."""
    if not isinstance(params, Mapping | pd.Series | None):
        raise JaxcovError('Give the parameters by name, as in {"rho": 0.9, "var_shock": 0.02}.')
    given = {} if params is None else dict(params.items())
    if isinstance(model, Result):
        mixed, shapes = _with_mixtures(model)
        return mixed, model.params.to_dict() | shapes | given
    return find_model(model), given


def _with_mixtures(result: Result) -> tuple[Model, dict[str, float]]:
    """Make a posterior's mixtures and dispersions part of its model, and return their medians."""
    findings = fit_of(result).findings
    if findings.posterior is None:
        return result.model, {}
    kinds = {}
    medians: dict[str, float] = {}
    for declaration in rebind(findings).declarations:
        kind, values = median_shocks(findings.posterior, declaration.stem)
        if kind:
            kinds[declaration.part] = kind
            medians |= {declaration.prefix + name: value for name, value in values.items()}
    if not kinds:
        return result.model, {}
    return with_shocks(result.model, kinds), medians


@dataclass(frozen=True)
class Layout:
    """The options that say who is observed when."""

    periods: int | None
    first: Date | None
    entry_every: int | None
    entries: Iterable[Date] | None
    attrition: float
    like: Panel | None
    annual: str | None

    def design(
        self,
        people: int | None,
        seed: int,
        model: ModelLike | Result,
        others: Iterable[Model] = (),
        latent: bool = False,
    ) -> Design:
        """Copy the panel `like`, or make new cohorts, or else copy the panel of a result.

        It has the covariates that the `model` reads, and those of `others` that are to be fitted.
        """
        require_count("The seed", seed, 0)
        truth, _ = true_model(model, None)
        covariates = [*covariates_of(truth), *(c for each in others for c in covariates_of(each))]
        covariates = list({covariate.name: covariate for covariate in covariates}.values())
        fitted = None
        fitted_people = None
        if isinstance(model, Result):
            fitted = fit_of(model).findings.dates
            if isinstance(fitted, CovarianceSet):
                fitted_people = fitted.people_with_covariates
        span = 1 if fitted is None else fitted.scheme.subperiods
        if self.like is not None:
            if not isinstance(self.like, Panel):
                raise JaxcovError("like must be a Panel, from jaxcov.read_panel or jaxcov.Panel.")
            self._require_no_dates()
            design = copied_design(people_of(self.like, covariates), people, span, latent)
        elif self.periods is not None and people is not None:
            design = cohort_design(
                people,
                self.periods,
                first=self._first_period(fitted),
                entry_every=self.entry_every,
                entries=self.entries,
                attrition=self.attrition,
                seed=seed,
                variables=_variables_in(model) if fitted is None else fitted.scheme.variables,
            )
        elif fitted_people is not None and self.periods is None:
            self._require_no_dates()
            design = copied_design(fitted_people, people, span, latent)
        else:
            raise JaxcovError(
                "Say how large the panel is, with both people and periods, or give one to copy "
                "with like."
            )
        design = design.with_places(covariates)
        return design if self.annual is None else design.annual(self.annual)

    def _first_period(self, fitted: DatePairs | None) -> Date:
        """Default to 1, or to the first of the model's periods in the moments that were fitted."""
        if self.first is not None:
            return self.first
        if fitted is None:
            return 1
        scheme = fitted.scheme
        calendar = Calendar(scheme.calendar.per_year * scheme.subperiods)
        return calendar.label(scheme.waves[0] * scheme.subperiods)

    def _require_no_dates(self) -> None:
        dates = ("periods", "first", "entry_every", "entries")
        given = [name for name in dates if getattr(self, name) is not None]
        if self.attrition:
            given.append("attrition")
        if given:
            raise JaxcovError(
                f"A copied panel has its own dates and attrition, so {given[0]} does not apply. "
                "Remove it, or describe a new panel with people and periods and no like."
            )


def _variables_in(model: ModelLike | Result) -> tuple[str, ...]:
    found, _ = true_model(model, None)
    return variables_named(effects_of(found))
