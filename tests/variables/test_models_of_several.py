"""Effects, correlated shocks, linear ties and `bpp`, against panels drawn by other code."""

import numpy as np
import pytest
from drawn import (
    WAGE_VALUES,
    WAGES,
    assert_recovers,
    autoregression,
    households,
    long,
    panel,
    wages,
)

import jaxcov
from jaxcov.models import (
    ByPeriod,
    Correlated,
    Effect,
    Permanent,
    Persistent,
    Polynomial,
    Transitory,
)

pytestmark = pytest.mark.expects("at_bound", "far_from_normal", "inadmissible", "not_identified")
INSURANCE = {"phi": 0.6, "psi": 0.2, "var_walk": 0.03, "var_transitory": 0.05}
INSURANCE |= {"var_taste": 0.01, "var_error": 0.04}


def test_effects_are_recovered_through_gaps():
    result = jaxcov.fit(WAGES, panel(wages(20_000, gaps=0.2)))
    assert_recovers(result, WAGE_VALUES)
    assert result.overidentification().p_value > 0.01


@pytest.mark.parametrize("differences", [True, False])
def test_bpp_in_changes_and_in_levels(differences):
    moments = panel(households(30_000, 8, ma=0.15), "yc").moments(differences=differences)
    result = jaxcov.fit("bpp", moments, weights="diagonal")
    assert_recovers(result, INSURANCE | {"ma[1]": 0.15})
    assert ("var_alpha" in result.params) != differences
    assert result.overidentification().p_value > 0.001


def test_bpp_on_biennial_waves():
    frame = households(30_000, 15).query("time % 2 == 0")
    result = jaxcov.fit("bpp", panel(frame, "yc").moments(differences=True))
    assert_recovers(result, INSURANCE)
    assert "ma[1]" not in result.params


def test_aggregated_income_is_the_mean_of_many_steps():
    moments = panel(households(20_000, 7, steps=100), "yc").moments(differences=True)
    assert_recovers(jaxcov.fit("bpp-aggregated", moments), INSURANCE)
    assert abs(jaxcov.fit("bpp", moments).params["psi"] - 0.2) > 0.03


def test_a_couples_correlations_are_recovered():
    random = np.random.default_rng(0)

    def pair(correlation, width=6):
        spread = [[1, correlation], [correlation, 1]]
        return random.multivariate_normal([0, 0], spread, (width, 20_000)).T

    alpha, shock, noise = pair(0.5, 1), pair(0.3), pair(-0.2, 7)
    m = 0.3 * alpha[0] + autoregression(0.2 * shock[0], 0.8) + 0.2 * noise[0, :, 1:]
    f = 0.4 * alpha[1] + autoregression(0.3 * shock[1], 0.5) + 0.1 * noise[1, :, 1:]
    pairs = (Correlated(*(kind(name=n, on=n) for n in "mf")) for kind in (Persistent, Transitory))
    model = sum(pairs, Correlated(Permanent(name="m", on="m"), Permanent(name="f", on="f")))
    result = jaxcov.fit(model, panel(long(m=m, f=f), "mf"))
    truth = {"corr_alpha": 0.5, "corr_shock": 0.3, "corr_transitory": -0.2, "m.rho": 0.8}
    assert_recovers(result, truth | {"f.rho": 0.5, "f.var_alpha": 0.16})


def test_effects_vary_at_the_date_observed_or_at_the_shocks():
    random = np.random.default_rng(1)
    steps, *noise = random.normal(size=(4, 20_000, 4))
    sizes, steps[:, 0] = np.array([0.2, 0.4, 0.6, 0.8]), 0
    walk, lasting = steps.cumsum(axis=1), (sizes * steps).cumsum(axis=1)
    frame = long(w=walk + noise[0], h=sizes * walk + noise[1], c=lasting + noise[2])
    on = {"w": 1, "h": Effect("e", by=Polynomial(1)), "c": Effect("k", by=ByPeriod(), lasting=True)}
    noises = (Transitory(name=name, on=name) for name in "whc")
    model = sum(noises, Permanent(variance=False, walk=True, on=on))
    result = jaxcov.fit(model.restrict(fix={"k[2000]": 0}), panel(frame, "whc"))
    assert_recovers(result, {"e[h^1]": 0.2, "e": 0.2, "var_walk": 1})
    np.testing.assert_allclose(result.params.filter(like="k[")[1:], sizes[1:], atol=0.05)


def test_a_users_component_and_a_shared_effect():
    class Level(jaxcov.Component):
        def parameters(self, cells):
            return [jaxcov.Parameter("var_alpha", variance=True)]

        def covariance(self, params, cells):
            return params["var_alpha"]

    data, on = panel(wages()), {"w": 1, "h": "e"}
    rest = Persistent(on=on) + Transitory(on="w") + Transitory(name="noise", on="h")
    own = jaxcov.fit(Level(on=on) + rest, data)
    tied = jaxcov.fit(WAGES.restrict(tie={"elasticity": "income_effect"}), data)
    np.testing.assert_allclose(own.tidy().iloc[:, :2], tied.tidy().iloc[:, :2], rtol=1e-4)


def test_a_linear_tie_is_the_fit_under_that_restriction(wagepan):
    from scipy.optimize import least_squares

    moments, model = wagepan.moments(), jaxcov.models.sty()
    tie = {"var_transitory": "(var_alpha + 2 * var_shock) / 3 + 0.01"}
    result = jaxcov.fit(model.restrict(tie=tie), moments)
    s, t = np.triu_indices(8)

    def gaps(x):
        alpha, rho, shock = x
        persistent = shock * np.cumsum(rho ** (2 * np.arange(8)))[s] * rho ** (t - s)
        return alpha + persistent + (s == t) * ((alpha + 2 * shock) / 3 + 0.01) - moments.values

    expected = least_squares(gaps, [0.1, 0.5, 0.1], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(result.params, expected, rtol=1e-5)


def test_a_tied_variance_stays_above_zero(wagepan):
    model = jaxcov.models.sty().restrict(tie={"var_transitory": "var_alpha - 9 * var_shock - 0.3"})
    held, free = (jaxcov.fit(model, wagepan, unconstrained=u).params for u in (False, True))
    assert held["var_alpha"] - 9 * held["var_shock"] - 0.3 > -1e-9
    assert free["var_alpha"] - 9 * free["var_shock"] - 0.3 < 0 or free["var_shock"] < 0


@pytest.mark.parametrize(
    ("tie", "words"),
    [
        ({"var_alpha": "var_shock / 0"}, "no finite value"),
        ({"var_alpha": "2 * var_shok"}, "var_shok"),
        ({"var_alpha": "rho"}, "units"),
        ({"var_alpha": "2 * var_shock", "var_shock": "var_alpha"}, "circle"),
    ],
)
def test_bad_ties_are_refused(wagepan, tie, words):
    with pytest.raises(jaxcov.JaxcovError, match=words):
        jaxcov.fit(jaxcov.models.sty().restrict(tie=tie), wagepan)
