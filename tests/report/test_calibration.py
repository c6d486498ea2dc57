"""Chains as a macro model takes them: scaled, over long periods, with fat tails, and drawn."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov.cli import main
from jaxcov.models import Jumps, NoEarnings, Permanent, Persistent, Transitory
from jaxcov.people.register import workspace

pytestmark = pytest.mark.expects("fixed_types")
STY = {"var_alpha": 0.1, "rho": 0.9, "var_shock": 0.02, "var_transitory": 0.12}
MIXED = Permanent() + Persistent(shocks="mixture") + Transitory(shocks="t")
SHAPES = {"shock.odds[2]": 0.125, "shock.spread[2]": 4, "shock.shift[2]": -0.5, "transitory.df": 6}


@pytest.fixture
def stated(sty):
    """A result that has the model and the values given, on wagepan's dates."""

    def make(params, model=None, **more):
        changes = {"params": params, "cov": None, "flat": np.zeros((0, len(params))), "flags": {}}
        return jaxcov.Result(replace(sty._findings, model=model or sty.model, **changes, **more))

    return make


def shares(chain):
    found = [chain.initial]
    for step in chain.transition:
        found.append(found[-1] @ step)
    return np.array(found)


def matrix(chain, column="chain"):
    table = chain.check()
    upper = table.assign(late=table["age"] + table["lag"]).pivot(
        index="age", columns="late", values=column
    )
    return np.where(upper.isna(), upper.T, upper)


def careers(params, years, people=100_000):
    """People x years, by the model's own recursion."""
    random, z, y = np.random.default_rng(0), 0, []
    alpha = random.normal(0, params["var_alpha"] ** 0.5, people)
    for _ in range(years):
        z = params["rho"] * z + random.normal(0, params["var_shock"] ** 0.5, people)
        y.append(alpha + z + random.normal(0, params["var_transitory"] ** 0.5, people))
    return np.array(y).T


def test_levels_have_a_mean_of_one_and_the_covariances_stay(sty):
    plain, scaled = sty.markov_chain(), sty.markov_chain(mean_one=True)
    assert (shares(plain) * np.exp(plain.grid)).sum(axis=1).min() > 1.1
    for chain in (scaled, *scaled.parts.values()):
        np.testing.assert_allclose((shares(chain) * np.exp(chain.grid)).sum(axis=1), 1)
    np.testing.assert_allclose(matrix(scaled), matrix(plain))
    settled = sty.markov_chain(stationary=True, accept="fixed_types", mean_one=True, step=2)
    assert settled.initial @ np.exp(settled.grid) == pytest.approx(1)
    np.testing.assert_allclose(settled.initial @ settled.transition, settled.initial)


@pytest.mark.parametrize("step", [2, 5])
@pytest.mark.parametrize("observed", ["mean", "last"])
def test_long_periods_have_the_covariances_of_simulated_years(stated, step, observed):
    chain = stated(STY).markov_chain(ages=4, step=step, observed=observed)
    years = careers(STY, 4 * step).reshape(-1, 4, step)
    periods = years.mean(axis=2) if observed == "mean" else years[..., -1]
    np.testing.assert_allclose(matrix(chain), np.cov(periods.T), atol=0.004)
    np.testing.assert_allclose(chain.check()["gap"], 0, atol=1e-12)


def test_the_last_of_five_years_is_the_closed_form(stated):
    chain = (
        stated(STY)
        .markov_chain(step=5, observed="last", stationary=True, accept="fixed_types")
        .parts["persistent"]
    )
    np.testing.assert_allclose(chain.transition @ chain.grid, 0.9**5 * chain.grid, atol=1e-12)
    assert chain.initial @ chain.grid**2 == pytest.approx(0.02 / (1 - 0.81))


@pytest.mark.parametrize("rho", [0.3, 0.8, 1.0])
def test_with_little_noise_a_mean_keeps_its_variance_and_reports_the_rest(stated, rho):
    params = STY | {"rho": rho, "var_shock": 0.008, "var_transitory": 0.001}
    chain = stated(params).markov_chain(ages=4, step=5)
    drawn = np.cov(careers(params, 20).reshape(-1, 4, 5).mean(axis=2).T)
    np.testing.assert_allclose(matrix(chain, "model"), drawn, atol=0.004)
    np.testing.assert_allclose(np.diag(matrix(chain)), np.diag(matrix(chain, "model")))
    assert 1e-5 < chain.check()["gap"].abs().max() < 0.008
    assert list(chain.parts) == ["alpha", "persistent"]
    assert "no variance for the part transitory" in " ".join(str(chain).split())


def test_the_manuals_gaps_for_five_years(stated):
    def gap(*values):
        chain = stated(dict(zip(STY, values, strict=True))).markov_chain(ages=8, step=5)
        spread = np.diag(matrix(chain, "model")) ** 0.5
        return np.abs(matrix(chain, "gap") / np.outer(spread, spread)).max()

    assert gap(0.058, 0.988, 0.015, 0.061) < 1e-12
    assert round(gap(0.1, 0.95, 0.02, 0.05), 3) == 0.026


def test_a_large_error_from_a_long_period_warns(stated):
    result = stated(STY | {"var_alpha": 0, "rho": 1, "var_transitory": 0})
    with pytest.warns(jaxcov.JaxcovWarning, match="comes from the long period"):
        result.markov_chain(ages=4, step=5)


@pytest.mark.parametrize("observed", ["mean", "last"])
def test_growth_and_an_arma_over_long_periods(stated, observed):
    params = {"var_alpha": 0.1, "var_beta": 0.001, "cov_alpha_beta": -0.002}
    params |= {"rho": 0.9, "var_shock": 0.05, "theta": -0.6}
    result = stated(params, Permanent(growth=True) + Persistent(ma=True))
    chain = result.markov_chain(step=2, observed=observed)
    weights = np.kron(np.eye(4), [0.5, 0.5] if observed == "mean" else [0, 1])
    np.testing.assert_allclose(matrix(chain), weights @ matrix(result.markov_chain(3)) @ weights.T)
    assert list(chain.parts) == ["alpha", "beta", "persistent", "noise"]


def mixture_moments():
    """The skewness and kurtosis of the mixture in SHAPES."""
    raw = [8 / 9 * stats.norm.moment(k) + stats.norm(-2, 4).moment(k) / 9 for k in range(5)]
    mean, variance = raw[1], raw[2] - raw[1] ** 2
    third = raw[3] - 3 * mean * raw[2] + 2 * mean**3
    fourth = raw[4] - 4 * mean * raw[3] + 6 * mean**2 * raw[2] - 3 * mean**4
    return third / variance**1.5, fourth / variance**2


@pytest.mark.parametrize("step", [1, 2])
def test_entropy_keeps_four_moments_of_the_shocks(stated, step):
    result = stated(STY | SHAPES, MIXED)
    chain = result.markov_chain(25, method="entropy", step=step, observed="last")
    np.testing.assert_allclose(chain.check()["gap"], 0, atol=1e-10)
    part, (skewness, kurtosis) = chain.parts["persistent"], mixture_moments()
    weights = 0.9 ** np.arange(step) / np.linalg.norm(0.9 ** np.arange(step))
    expected = skewness * np.sum(weights**3), 3 + (kurtosis - 3) * np.sum(weights**4)
    new = part.grid[-1] - 0.9**step * part.grid[-2, :, None]
    chances = shares(part)[-2, :, None] * part.transition[-1]
    new /= np.sum(chances * new**2) ** 0.5
    np.testing.assert_allclose([np.sum(chances * new**k) for k in (3, 4)], expected, rtol=0.01)
    noise = chain.parts["transitory"]
    assert noise.initial @ noise.grid[0] ** 4 / 0.12**2 == pytest.approx(3 + stats.t(6).stats("k"))


def test_a_chain_has_the_facts_of_its_own_fat_tailed_process_and_a_normal_one_does_not(stated):
    params = STY | SHAPES | {"var_transitory": 0.005, "transitory.df": 12}
    panel, result = jaxcov.simulate(MIXED, params, people=30_000, periods=6), stated(params, MIXED)
    with pytest.warns(jaxcov.JaxcovWarning, match='method="entropy" keeps'):
        normal = panel.check_chain(result.markov_chain(25), 1, replicates=1).set_index("fact")
    chain = result.markov_chain({"persistent": 41, "alpha": 15}, method="entropy")
    table = panel.check_chain(chain, 1, replicates=2).set_index("fact")
    moments = ["var", "var_change[1]", "skew_change[1]", "kurt_change[1]", "rank_corr[1]"]
    assert (table["gap"].abs() < 3.5 * table["std_error"])[moments].all()
    assert (normal["gap"].abs() > 10 * normal["std_error"])[moments[2:4]].all()
    assert abs(table["gap"]["within_10[1]"]) < 0.02


def test_too_few_states_for_the_tails_warn(stated):
    with pytest.warns(jaxcov.JaxcovWarning, match="persistent shocks have .* more states"):
        chain = stated(STY | SHAPES, MIXED).markov_chain(
            5, method="entropy", stationary=True, accept="fixed_types"
        )
    np.testing.assert_allclose(chain.check()["gap"], 0, atol=1e-10)


IDLE = {"idle": -3, "idle_age": 0, "idle_state": 0, "idle_both": 0}


@pytest.mark.parametrize(
    ("last", "params", "lost"),
    [
        (Transitory(shocks="arch"), {"transitory.arch": 0.3}, "the ARCH"),
        (Transitory(shocks="hierarchical"), {"transitory.dispersion": 1}, "variances by person"),
        (
            Transitory(shocks="t+hierarchical"),
            {"transitory.df": 8, "transitory.dispersion": 1},
            "variances by person",
        ),
        (Transitory() + Jumps(), {"jump.rate": 0.1, "jump.decay": 0.5, "jump.sd": 1}, "the jumps"),
        (Transitory() + NoEarnings(), IDLE, "years without earnings"),
    ],
)
def test_what_no_chain_holds_is_named(stated, last, params, lost):
    result = stated(STY | params, Permanent() + Persistent() + last)
    for method in ("rouwenhorst", "entropy"):
        with pytest.warns(jaxcov.JaxcovWarning, match=f"(loses|leaves out) .*{lost}"):
            chain = result.markov_chain(method=method, accept="parts_left_out")
        np.testing.assert_allclose(matrix(chain), matrix(stated(STY).markov_chain()))


def test_a_chain_or_a_frequency_that_would_leave_out_jumps_is_refused(stated):
    jumps = {"jump.rate": 0.1, "jump.decay": 0.5, "jump.sd": 1}
    result = stated(STY | jumps, Permanent() + Persistent() + Transitory() + Jumps())
    for convert in (result.markov_chain, lambda: result.at_frequency("quarter")):
        with pytest.raises(jaxcov.JaxcovError, match=r"leaves out the jumps.*parts_left_out"):
            convert()


def test_a_stationary_chain_has_one_distribution_or_equal_types(stated):
    def variance(chain, shares):
        return shares @ chain.grid**2 - (shares @ chain.grid) ** 2

    def from_equal_shares(chain):
        """As sequence-jacobian finds it."""
        return np.linalg.matrix_power(chain.transition, 10**5).mean(axis=0)

    result = stated(STY)
    risk = STY["var_shock"] / (1 - STY["rho"] ** 2) + STY["var_transitory"]
    with pytest.raises(jaxcov.JaxcovError, match=r"several stationary.*fixed_types"):
        result.markov_chain(stationary=True)
    alone = result.markov_chain({"alpha": 1}, stationary=True)
    assert np.isclose(np.linalg.eigvals(alone.transition), 1).sum() == 1
    assert variance(alone, from_equal_shares(alone)) == pytest.approx(risk)
    assert alone.check()["gap"].abs().max() < 1e-10
    with pytest.warns(jaxcov.JaxcovWarning, match="several stationary"):
        typed = result.markov_chain(stationary=True, accept="fixed_types")
    assert variance(typed, from_equal_shares(typed)) == pytest.approx(risk + STY["var_alpha"])


def test_a_model_of_jumps_alone_is_refused(stated):
    result = stated({"jump.rate": 0.1, "jump.decay": 0.5, "jump.sd": 1}, jaxcov.Model([Jumps()]))
    with pytest.raises(jaxcov.JaxcovError, match="can only be simulated: jumps"):
        result.markov_chain()


def test_a_posteriors_mixture_is_kept_and_its_variances_by_person_are_named(stated):
    normals = {"weight": (8 / 9, 1 / 9), "mean": (0, -2), "sd": (1, 4)}
    draws = {
        f"transitory.{kind}[{k + 1}]": np.full((2, 3), pair[k])
        for kind, pair in normals.items()
        for k in range(2)
    }
    result = stated(STY, posterior=draws | {"shock.dispersion": np.ones((2, 3))})
    with pytest.warns(jaxcov.JaxcovWarning, match="loses the variances by person. Simulate"):
        part = result.markov_chain(method="entropy").parts["transitory"]
    own = [part.initial @ (part.grid[0] / 0.12**0.5) ** k for k in (3, 4)]
    np.testing.assert_allclose(own, mixture_moments())


def test_paths_follow_the_joint_matrix(stated):
    chain = stated(STY).markov_chain({"persistent": 3, "alpha": 2}, ages=3, mean_one=True)
    paths = chain.simulate(200_000, seed=1)
    np.testing.assert_allclose(paths["y"], chain.grid[paths["age"], paths["state"]], atol=1e-14)
    state = paths["state"].to_numpy().reshape(-1, 3)
    counts = np.bincount(state[:, 1] * 18 + state[:, 2], minlength=18**2)
    expected = 200_000 * (shares(chain)[1, :, None] * chain.transition[1]).ravel()
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 0.01
    pd.testing.assert_frame_equal(chain.simulate(50, seed=2), chain.simulate(50.0, seed=2))
    assert not chain.simulate(50, seed=2).equals(chain.simulate(50, seed=3))


def test_a_stationary_chain_runs_for_any_length(stated):
    paths = (
        stated(STY).markov_chain(stationary=True, accept="fixed_types").simulate(20_000, ages=30)
    )
    y = paths["y"].to_numpy().reshape(-1, 30)
    expected = 0.1 + 0.02 / 0.19 * 0.9 ** np.array([2, 1, 0]) + [0, 0, 0.12]
    np.testing.assert_allclose(np.cov(y[:, -3:].T)[-1], expected, atol=0.01)


def test_the_data_is_put_in_the_chains_periods_and_ages(stated, wagepan_frame):
    panel = jaxcov.read_panel("example:wagepan", experience="exper")
    table = panel.check_chain(stated(STY).markov_chain(step=2), replicates=2).set_index("fact")
    young = wagepan_frame[wagepan_frame["exper"] < 8]
    periods = young.groupby(["nr", young["exper"] // 2])["lwage"].agg(["mean", "count"])
    y = periods["mean"][periods["count"] == 2].unstack().to_numpy()
    expected = np.nanvar(y), np.nanvar(np.diff(y))
    np.testing.assert_allclose(table["data"][["var", "var_change[2]"]], expected)


def test_a_register_on_disk_is_checked_like_a_panel(sty, wagepan_frame, tmp_path, monkeypatch):
    wagepan_frame[["nr", "year", "lwage"]].to_parquet(tmp_path / "all.parquet")
    monkeypatch.setattr(workspace, "_BYTES_A_CELL", 20)
    roles = {"id": "nr", "time": "year", "y": "lwage"}
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.0001")
        register = jaxcov.read_panel(tmp_path, **roles)
    assert len([*register._source.people.map(id, "Counting")]) > 1
    chain = sty.markov_chain(step=2)
    streamed, whole = (
        panel.check_chain(chain, replicates=10)
        for panel in (register, jaxcov.Panel(wagepan_frame, **roles))
    )
    np.testing.assert_allclose(streamed["data"], whole["data"])
    noise = np.hypot(streamed["simulation_error"], whole["simulation_error"])
    assert ((streamed["chain"] - whole["chain"]).abs() <= 5 * noise).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, _: fit.markov_chain(step=0), "at least 1"),
        (lambda fit, _: fit.markov_chain(step=2, observed="sum"), "no way of observing"),
        (lambda fit, _: fit.markov_chain(3, method="entropy"), "at least 5 states"),
        (lambda fit, _: fit.at_frequency("5 years"), "Markov chain with step="),
        (lambda fit, _: fit.markov_chain().simulate(5, ages=9), "has 8 ages"),
        (
            lambda fit, _: fit.markov_chain(stationary=True, accept="fixed_types").simulate(5),
            "never ends",
        ),
        (lambda fit, _: fit.markov_chain(99).save("large.csv"), "too large for one table"),
        (lambda fit, panel: panel.check_chain(fit), "not Result"),
        (lambda fit, panel: panel.check_chain(fit.markov_chain(step=2), 3), "multiples of 2"),
        (lambda fit, panel: panel.check_chain(fit.markov_chain(step=5)), "two whole periods"),
    ],
)
def test_bad_requests_are_refused(sty, wagepan, call, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        call(sty, wagepan)


def test_the_command_writes_the_chain_its_paths_and_its_check(sty, wagepan, tmp_path, capsys):
    sty.save(tmp_path / "result.json")
    files = ["--out", str(tmp_path / "chain.csv"), "--simulate", str(tmp_path / "paths.csv")]
    flags = "--states persistent=4 --step 2 --mean-one --people 9 --seed 3 --json"
    flags += " --check example:wagepan --replicates 2"
    assert main(["chain", str(tmp_path), *files, *flags.split()]) == 0
    chain = sty.markov_chain({"persistent": 4}, step=2, mean_one=True)
    table, size = pd.read_csv(tmp_path / "chain.csv"), len(chain.initial)
    np.testing.assert_allclose(table["grid"], chain.grid.ravel())
    np.testing.assert_allclose(table["share"], shares(chain).ravel())
    np.testing.assert_allclose((table["share"] * table["level"]).groupby(table["age"]).sum(), 1)
    steps = table.filter(like="to_").to_numpy().reshape(4, size, size)
    np.testing.assert_allclose(steps[:-1], chain.transition)
    assert np.isnan(steps[-1]).all()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "paths.csv"), chain.simulate(9, seed=3))
    facts = pd.DataFrame(json.loads(capsys.readouterr().out)["facts"])
    expected = wagepan.check_chain(chain, replicates=2, seed=3)
    np.testing.assert_allclose(facts["gap"], expected["gap"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--states many", "whole number"),
        ("--part walk", "no part 'walk'"),
        ("--people 5", "go together"),
        ("--cohort 1950", "--at-cohort"),
        ("--out fit.json", "is an input"),
        ("--method entropy --states 3", "--method rouwenhorst"),
    ],
)
def test_the_command_refuses_slips(sty, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    sty.save("fit.json")
    assert main(["chain", "fit.json", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_the_command_writes_the_profile_and_the_coefficients(wagepan_frame, tmp_path, capsys):
    flags = ["--experience", "exper", "--controls", "educ", "--json"]
    assert main(["profile", "example:wagepan", *flags, "--out", str(tmp_path / "means.csv")]) == 0
    means = wagepan_frame.groupby("exper")["lwage"].mean()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "means.csv")["mean"], means)
    estimates = [row["estimate"] for row in json.loads(capsys.readouterr().out)["first_stage"]]
    line = np.polyfit(wagepan_frame["educ"], wagepan_frame["lwage"], 1)
    np.testing.assert_allclose(estimates, line[::-1])
