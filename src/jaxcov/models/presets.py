"""The literature's models. The first line of each docstring is its entry in `jaxcov models`."""

from collections.abc import Callable, Iterable

from jaxcov.models.effects import Effect
from jaxcov.models.jumps import Jumps
from jaxcov.models.markov import Nonlinear, TransitoryMixture
from jaxcov.models.model import Component, Model, restricted
from jaxcov.models.nonemployment import GkosPart, NoEarnings
from jaxcov.models.permanent import Permanent, Taste
from jaxcov.models.persistent import Persistent
from jaxcov.models.profiles import ByCohort, ByPeriod, ByRegime, Loadings, Polynomial
from jaxcov.models.transitory import MeasurementError, Transitory

PRESETS: dict[str, Callable[..., Model]] = {}


def _preset(function: Callable[..., Model]) -> Callable[..., Model]:
    """List a preset under the name that the command and model files use, which has hyphens."""
    PRESETS[function.__name__.replace("_", "-")] = function
    return function


def _model(name: str, *components: Component, needs: Iterable[str] = ()) -> Model:
    """Build a named model. `needs` says what it asks of the data, as in `Restrictions`."""
    return restricted(Model(components, name=name), needs=needs)


def sample_clock_model(ma: bool, growth: bool = False, walk: bool = False) -> Model:
    """Build one of gmmcovearn's eight models: equations (8) and (9)."""
    name = "arma" if ma else "ar"
    if growth:
        name += "-growth"
    if walk:
        name += "-walk"
    loadings = (Loadings("period"), Loadings("cohort", optional=True))
    return _model(
        name,
        Permanent(growth=growth, walk=walk, loadings=loadings, clock="sample"),
        Persistent(initial=True, ma=ma, loadings=loadings, clock="sample"),
    )


@_preset
def ar() -> Model:
    """Fixed effect and AR(1), with time and cohort loadings (gmmcovearn's family).

    Equations (8) and (9), of Doris, O'Neill and Sweetman (2010). The parameters are `var_alpha`,
    `rho`, `var_initial`, `var_shock`, `p` and `lambda` by period, and `cp` and `ct` by any cohorts.
    """
    return sample_clock_model(ma=False)


@_preset
def ar_growth() -> Model:
    """ar with heterogeneous growth."""
    return sample_clock_model(ma=False, growth=True)


@_preset
def ar_walk() -> Model:
    """ar with a random walk."""
    return sample_clock_model(ma=False, walk=True)


@_preset
def ar_growth_walk() -> Model:
    """ar with heterogeneous growth and a random walk."""
    return sample_clock_model(ma=False, growth=True, walk=True)


@_preset
def arma() -> Model:
    """Fixed effect and ARMA(1,1), with time and cohort loadings.

    It is `ar` with `theta`: equations (8) and (9).
    """
    return sample_clock_model(ma=True)


@_preset
def arma_growth() -> Model:
    """arma with heterogeneous growth."""
    return sample_clock_model(ma=True, growth=True)


@_preset
def arma_walk() -> Model:
    """arma with a random walk."""
    return sample_clock_model(ma=True, walk=True)


@_preset
def arma_growth_walk() -> Model:
    """arma with heterogeneous growth and a random walk."""
    return sample_clock_model(ma=True, growth=True, walk=True)


@_preset
def sty() -> Model:
    """Fixed effect, AR(1) and transitory shock (Storesletten, Telmer and Yaron; RIP).

    Equations (3) to (7), after Storesletten, Telmer and Yaron (2004). The parameters are
    `var_alpha`, `rho`, `var_shock` and `var_transitory`.
    """
    return _model("sty", Permanent(), Persistent(), Transitory())


@_preset
def hip() -> Model:
    """sty with heterogeneous income profiles.

    It adds `var_beta` and `cov_alpha_beta` in equation (4), as in Guvenen (2009).
    """
    return _model("hip", Permanent(growth=True), Persistent(), Transitory())


@_preset
def guvenen() -> Model:
    """hip with yearly loadings on persistent and transitory shocks (Guvenen).

    The model of Guvenen (2009), with `lambda` in equation (5) and `phi` in equation (7). The first
    of each is 1, and the last `lambda` equals the one before.
    """
    persistent = Persistent(shock_loadings=Loadings("year", tie_last=True))
    return _model("guvenen", Permanent(growth=True), persistent, Transitory(loadings="year"))


@_preset
def sty_trend() -> Model:
    """sty with both shock variances free by period."""
    persistent = Persistent(variance=ByPeriod(tie_last=True))
    return _model("sty-trend", Permanent(), persistent, Transitory(variance=ByPeriod()))


@_preset
def sty_cycle(*, contractions: Iterable[int | str] | int | str) -> Model:
    """sty with a persistent variance that differs in contractions.

    `contractions` lists those periods, from before the sample too, as in `ByRegime`.
    """
    return _model(
        "sty-cycle", Permanent(), Persistent(variance=ByRegime(contractions)), Transitory()
    )


@_preset
def sty_ma(*, ma: int = 1) -> Model:
    """sty with an MA transitory part and measurement error; fix var_error or an ma term.

    `ma` is the order of the moving average in equation (7).
    """
    return _model("sty-ma", Permanent(), Persistent(), Transitory(ma=ma), MeasurementError())


@_preset
def permanent_transitory(*, ma: int = 1) -> Model:
    """Fixed effect, random walk and a transitory MA.

    Equations (3) and (7), where `ma` is the order of the moving average.
    """
    return _model("permanent-transitory", Permanent(walk=True), Transitory(ma=ma))


@_preset
def permanent_transitory_trend(*, ma: int = 1) -> Model:
    """permanent-transitory with both variances free by period.

    `ma` is the order of the moving average. The first `var_walk` equals the second, and the last
    the one before.
    """
    return _model(
        "permanent-transitory-trend",
        Permanent(walk=ByPeriod(tie_first=True, tie_last=True)),
        Transitory(variance=ByPeriod(), ma=ma),
    )


@_preset
def hoffmann(
    *,
    shock_degree: int = 4,
    walk_degree: int = 0,
    transitory_degree: int = 0,
    phi: bool = False,
    normalize: int = 2,
) -> Model:
    """Growth, walk, AR(1) with age-varying shocks, and yearly loadings (Hoffmann).

    Equations (3) to (7), as in Hoffmann (2019). It needs moments by entry, and several cohorts.

    Args:
        shock_degree, walk_degree, transitory_degree: Of the polynomials in experience for
            `var_shock`, `var_walk` and `var_transitory`.
        phi: Give the transitory shock yearly loadings too.
        normalize: How many of the first `p` and `lambda` are 1. The paper has two; one is enough.
    """
    yearly = Loadings("year", normalize=normalize)
    return _model(
        "hoffmann",
        Permanent(growth=True, walk=Polynomial(walk_degree), loadings=yearly),
        Persistent(variance=Polynomial(shock_degree), initial=True, shock_loadings=yearly),
        Transitory(variance=Polynomial(transitory_degree), loadings="year" if phi else ()),
        needs=("by entry", "several entries"),
    )


@_preset
def hoffmann_stationary(
    *, shock_degree: int = 4, walk_degree: int = 0, transitory_degree: int = 0
) -> Model:
    """hoffmann with no loadings.

    `shock_degree`, `walk_degree` and `transitory_degree` are as there.
    """
    return _model(
        "hoffmann-stationary",
        Permanent(growth=True, walk=Polynomial(walk_degree)),
        Persistent(variance=Polynomial(shock_degree), initial=True),
        Transitory(variance=Polynomial(transitory_degree)),
    )


@_preset
def baker_solon(*, shock_degree: int = 4) -> Model:
    """Growth, walk, and an AR(1) whose initial variance is free by cohort (Baker and Solon).

    The model of Baker and Solon (2003). It needs moments by entry. `shock_degree` is that of the
    polynomial in experience for `var_shock`.
    """
    persistent = Persistent(
        variance=Polynomial(shock_degree),
        initial=ByCohort(),
        shock_loadings=Loadings("period", normalize=2),
        clock="observed",
    )
    permanent = Permanent(growth=True, walk=True, loadings="period")
    return _model("baker-solon", permanent, persistent, needs=("by entry",))


@_preset
def cht() -> Model:
    """Fixed effect, random walk, stationary AR(1) and noise (Crawley, Holm and Tretvoll).

    It is `sty` with `var_walk` and a stationary start, after Crawley, Holm and Tretvoll (2022).
    """
    return _model("cht", Permanent(walk=True), Persistent(initial="stationary"), Transitory())


@_preset
def moffitt_gottschalk(*, shock_degree: int = 0) -> Model:
    """Random walk and ARMA(1,1), each with yearly loadings (Moffitt and Gottschalk).

    After Moffitt and Gottschalk (2011). `shock_degree` is that of the polynomial in experience for
    `var_shock`.
    """
    yearly = Loadings("year")
    return _model(
        "moffitt-gottschalk",
        Permanent(walk=True, loadings=yearly),
        Persistent(variance=Polynomial(shock_degree), ma=True, shock_loadings=yearly),
    )


def _insurance(name: str, ma: int, averaged: bool) -> Model:
    """Build a model of partial insurance. Income is the first variable, consumption the second."""
    walk = ByPeriod(tie_first=3, tie_last=2)
    income = Effect(averaged=averaged)
    return _model(
        name,
        Permanent(variance=False, walk=walk, on={"#1": income, "#2": "phi"}),
        Transitory(
            variance=ByPeriod(tie_first=True, tie_last=2),
            ma=ma,
            on={"#1": 1, "#2": Effect("psi", lasting=True)},
        ),
        Taste(on="#2"),
        MeasurementError(variance=ByPeriod(tie_first=True, tie_last=True), on="#2"),
        Permanent(on={"#1": 1, "#2": "phi_alpha"}),
    )


@_preset
def bpp(*, ma: int = 1) -> Model:
    """Income, then consumption, with partial insurance (Blundell, Pistaferri and Preston).

    Equation (11), of Blundell, Pistaferri and Preston (2008). `ma` is the order of the moving
    average in income.
    """
    return _insurance("bpp", ma, averaged=False)


@_preset
def bpp_aggregated() -> Model:
    """bpp where income is each period's total, and consumption is seen at its end (Crawley).

    Equation (12), of Crawley (2020). It has no moving average.
    """
    return _insurance("bpp-aggregated", 0, averaged=True)


@_preset
def kmv() -> Model:
    """Fast and slow jumps with decay (Kaplan, Moll and Violante); by simulated moments.

    Two kinds of `Jumps`, as in Kaplan, Moll and Violante (2018).
    """
    return _model("kmv", Jumps(kinds=("fast", "slow")))


@_preset
def gkos() -> Model:
    """Mixtures and years without earnings (Guvenen, Karahan, Ozkan and Song); simulated only.

    Its defaults in `simulate` are the estimates of Guvenen, Karahan, Ozkan and Song (2021).
    """
    parts = (GkosPart(part=part) for part in ("permanent", "persistent", "transitory"))
    return _model("gkos", *parts, NoEarnings())


@_preset
def abb(*, degree: int = 3, age_degree: int = 2, no_earnings: bool = False) -> Model:
    """Non-linear persistence and fat tails (Arellano, Blundell and Bonhomme); by likelihood.

    In the manner of Arellano, Blundell and Bonhomme (2017). `degree` and `age_degree` are as in
    `Nonlinear`, and `no_earnings` as in `TransitoryMixture`. Its defaults in `simulate` are an
    example, and nobody's estimates.
    """
    persistent = Nonlinear(degree=degree, age_degree=age_degree, initial_degree=age_degree)
    transitory = TransitoryMixture(age_degree=age_degree, no_earnings=no_earnings)
    return _model("abb", persistent, transitory)
