import jax
import numpy as np
import pytest
from designs import (
    CONTRACTIONS,
    PRESETS,
    WAVES,
    draw_truth,
    entry_design,
    fitted_at,
    preset,
    with_values,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Process, finite_differences, made_up_frame, pairs

import jaxcov
from jaxcov.distance.estimate import pose
from jaxcov.distance.jacobian import Jacobian

pytestmark = pytest.mark.expects("at_bound")


def from_shocks(name, params, table, waves=WAVES):
    process = Process(name, {"var_error": 0.02 * (name == "sty-ma")} | params, waves, CONTRACTIONS)
    return [process.covariance(row.s, row.t, row.group) for row in table.itertuples()]


@pytest.mark.parametrize("name", PRESETS)
def test_covariance_and_jacobian_match_a_construction_from_shocks(name):
    problem = pose(preset(name), entry_design()._set)
    bound, table = problem.bound, entry_design().to_frame()
    x = bound.coordinates(draw_truth(bound.names, seed=1))
    fitted, jacobian = Jacobian(problem.solver.prediction, x).at(None)
    truth = dict(zip(bound.names, bound.to_parameters(x), strict=True))
    np.testing.assert_allclose(fitted, from_shocks(name, truth, table), rtol=1e-12)
    numeric = finite_differences(lambda at: Jacobian(problem.solver.prediction, at).at(None)[0], x)
    scale = np.abs(numeric).max(axis=0)
    np.testing.assert_allclose(jacobian / scale, numeric / scale, atol=1e-6)


# Each fit of the ar and arma presets tries over a hundred starts.
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * n.startswith("ar")) for n in PRESETS]
)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_recovers_its_own_parameters_with_no_starts(name, seed):
    problem = pose(preset(name), entry_design()._set)
    truth = draw_truth(problem.bound.names, seed)
    exact, _ = Jacobian(problem.solver.prediction, problem.bound.coordinates(truth)).at(None)
    result = jaxcov.fit(preset(name), with_values(entry_design(), exact), se=None)
    assert result.converged
    np.testing.assert_allclose(result.params[list(truth)], list(truth.values()), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("arma-growth-walk", {"cohort": True}),
        ("guvenen", {"by": "experience"}),
        ("sty-trend", {"differences": True}),
        ("permanent-transitory-trend", {"differences": True, "by": "experience", "cohort": True}),
    ],
)
def test_pooled_and_differenced_moments_average_their_peoples_cells(name, options):
    waves = [2000, 2001, 2003, 2004, 2007, 2008]
    frame, taken = made_up_frame(60, waves), {k: v for k, v in options.items() if k != "cohort"}
    columns = {"experience": "h", "person_weight": "weight"}
    columns["cohort"] = "cohort" if "cohort" in options else None
    moments = jaxcov.Panel(frame, id="id", time="time", y="y", **columns).moments(**taken)
    truth = draw_truth(preset(name).moment_function(moments).names, seed=2)
    cell = Process(name, truth, waves).covariance

    def own(row):
        ends = [(row.time_s, row.time_t, 1)]
        if options.get("differences"):
            ends += [(row.before_s, row.time_t, -1), (row.time_s, row.before_t, -1)]
            ends += [(row.before_s, row.before_t, 1)]
        return sum(sign * cell(s, t, row.entry, row.cohort) for s, t, sign in ends)

    groups = [
        rows for _, rows in pairs(frame, **options).groupby(["group", "s", "t"]) if len(rows) > 1
    ]
    expected = [np.average([own(row) for row in g.itertuples()], weights=g.weight) for g in groups]
    np.testing.assert_allclose(fitted_at(preset(name), moments, truth), expected, atol=1e-13)


@pytest.mark.parametrize("differences", [False, True])
def test_sample_clock_uses_experience_as_reported(differences):
    frame = made_up_frame(50, range(2000, 2005), holes=0.1)
    frame["h"] = frame.h + np.random.default_rng(0).uniform(0, 0.9, len(frame))
    panel = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h")
    model = jaxcov.Model([jaxcov.models.Permanent(growth=True, walk=True, clock="sample")])
    x = frame.set_index(["id", "time"]).h
    truth = {"var_alpha": 0.1, "var_beta": 0.01, "cov_alpha_beta": -0.02, "var_walk": 0.03}

    def cell(person, s, t):
        x_s, x_t = x[person, min(s, t)], x[person, max(s, t)]
        return 0.01 * x_s * x_t + 0.03 * x_s + (0.1 - 0.02 * (x_s + x_t))

    def own(r):
        level = cell(r.id, r.time_s, r.time_t)
        if not differences:
            return level
        cross = cell(r.id, r.before_s, r.time_t) + cell(r.id, r.time_s, r.before_t)
        return level - cross + cell(r.id, r.before_s, r.before_t)

    groups = pairs(frame, differences=differences).groupby(["s", "t"])
    expected = [np.mean([own(row) for row in rows.itertuples()]) for _, rows in groups]
    fitted = fitted_at(model, panel.moments(differences=differences), truth)
    np.testing.assert_allclose(fitted, expected, atol=1e-12)


def test_an_annual_mean_has_the_mean_of_sixteen_quarterly_cells():
    moments = entry_design().select(max_lag=2).time_aggregated("quarter")
    truth = draw_truth(preset("hip").moment_function(moments).names, seed=3)
    cell = Process("hip", truth, range(8000, 8040)).covariance
    table = moments.to_frame()[::9]
    expected = [
        np.mean([cell(4 * r.s + i, 4 * r.t + j, 4 * r.group) for i in range(4) for j in range(4)])
        for r in table.itertuples()
    ]
    np.testing.assert_allclose(fitted_at(preset("hip"), moments, truth)[::9], expected, rtol=1e-12)


@pytest.mark.parametrize("rho", [0.0, 1.0, -0.6])
def test_moment_function_differentiates_at_awkward_roots(wagepan, rho):
    function = jaxcov.models.arma().moment_function(wagepan.moments())
    point = np.array([*(draw_truth(function.names, 4) | {"rho": rho}).values()])
    with jax.enable_x64(True):
        forward, backward = (jax.jit(mode(function))(point) for mode in (jax.jacfwd, jax.jacrev))
        numeric = finite_differences(lambda at: np.asarray(jax.jit(function)(at)), point)
    np.testing.assert_allclose(forward, numeric, atol=1e-8)
    np.testing.assert_allclose(backward, numeric, atol=1e-8)


def test_moment_function_keeps_the_dtype_of_its_input_under_vmap():
    function = preset("hoffmann").moment_function(entry_design())
    truth = draw_truth(function.names, 5)
    points = np.tile(np.array([*truth.values()], np.float32), (2, 1))
    for x64 in (False, True):
        with jax.enable_x64(x64):
            fitted = jax.jit(jax.vmap(function))(points)
        assert fitted.dtype == np.float32
        np.testing.assert_allclose(
            fitted[1], from_shocks("hoffmann", truth, entry_design().to_frame()), 1e-4
        )


def test_hoffmann_has_62_parameters_on_27_years():
    frame = made_up_frame(20, range(1975, 2002), (1975, 1980), holes=0)
    moments = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h").moments(by="entry")
    assert len(jaxcov.models.hoffmann().moment_function(moments).names) == 62
    with_options = jaxcov.models.hoffmann(normalize=1, phi=True, shock_degree=2, walk_degree=1)
    assert len(with_options.moment_function(moments).names) == 62 + 2 + 26 - 2 + 1


def test_differencing_leaves_out_the_fixed_effect_and_says_so(wagepan):
    result = jaxcov.fit("hip", wagepan.moments(differences=True))
    assert set(result.params.index) == {"var_beta", "rho", "var_shock", "var_transitory"}
    assert "Differencing removes var_alpha and cov_alpha_beta" in str(result)


@pytest.mark.parametrize(
    ("name", "by"), [("hoffmann", "time"), ("hoffmann", "entry"), ("baker-solon", "time")]
)
def test_presets_say_what_data_they_need(wagepan, name, by):
    with pytest.raises(jaxcov.JaxcovError, match="entry cohort"):
        jaxcov.fit(name, wagepan.moments(by=by))
