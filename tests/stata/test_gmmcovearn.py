import json

import jax
import numpy as np
import pandas as pd
import pytest
from reference import finite_differences, made_up_frame

import jaxcov
from jaxcov import JaxcovError
from jaxcov.cli import main
from jaxcov.stata.conventions import interpret

pytestmark = pytest.mark.expects("local_minimum", "not_converged")

# Model 1 on seven years, from gmmcovearn's help file, in the order of stvalue.
PUBLISHED = [0.0683058, 0.3130349, 0.201089, 0.0588356]
PUBLISHED += [1.209775, 1.497133, 1.142064, 1.317238, 1.438042, 1.706241]
PUBLISHED += [0.9159306, 1.112308, 1.307378, 1.449588, 1.466273, 1.470464]


def widen(frame, index, time, stubs):
    wide = frame.pivot(index=index, columns=time, values=stubs)
    return wide.set_axis([f"{stub}{year}" for stub, year in wide], axis=1).reset_index()


@pytest.fixture(scope="module")
def wide(wagepan_frame):
    holes = wagepan_frame.sample(frac=0.85, random_state=0)
    table = widen(holes, ["nr", "educ"], "year", ["lwage", "exper"])
    return table.assign(cohort=np.where(table.nr % 2, 1960, 1970))


def test_published_estimates_give_the_published_sums_and_errors(wagepan):
    function = jaxcov.models.ar().moment_function(wagepan.moments().select(lambda m: m.t < 1987))
    point = np.array(PUBLISHED[:4] + PUBLISHED[10:] + PUBLISHED[4:10])
    with jax.enable_x64(True):
        fitted, g = map(
            np.asarray, jax.jit(lambda x: (function(x), jax.jacfwd(function)(x)))(point)
        )
    assert fitted @ fitted == pytest.approx(0.796840, abs=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(g.T @ g)) * 0.001614961 / 12)
    np.testing.assert_allclose(
        errors[:5], [0.0088071, 0.0608686, 0.0144893, 0.0375667, 0.0803285], 1e-4
    )


@pytest.mark.slow
def test_both_tables_of_errors_follow_their_definitions(wide):
    found = jaxcov.gmmcovearn(wide, "lwage", yearn=8)
    y, ours = wide.filter(like="lwage").to_numpy(), found.result
    s, t = np.triu_indices(8)
    with jax.enable_x64(True):
        function = jax.jit(ours.model.moment_function(ours.moments))
        g = finite_differences(lambda x: np.asarray(function(x)), ours.params)
    centred, people = y - np.nanmean(y, axis=0), len(y)
    d = centred[:, s] * centred[:, t] - ours.fitted_moments().fitted.to_numpy()
    inverse = np.linalg.pinv(np.mean(~np.isnan(d), axis=0)[:, None] * g)
    d = np.nan_to_num(d)
    corrected = np.sqrt(np.diag(inverse @ (d.T @ d / people) @ inverse.T / people))
    plain = np.sqrt(np.diag(np.linalg.inv(g.T @ g)) * ours.objective / 18)
    order, record = np.r_[:4, 11:18, 4:11], found.to_dict()
    assert list(found.params.index[[0, 3, 4, 11]]) == ["sigalpha", "sige", "l2", "p2"]
    np.testing.assert_allclose(found.std_errors, corrected[order], rtol=1e-5)
    np.testing.assert_allclose(
        list(record["least_squares_std_errors"].values()), plain[order], rtol=1e-5
    )
    np.testing.assert_allclose(
        list(record["sandwich_std_errors"].values()), ours.std_errors.iloc[order]
    )
    assert found.test("_b[rho] = 0").statistic == pytest.approx(
        (found.params.rho / corrected[1]) ** 2, 1e-4
    )

    start = np.r_[0.5, 0.5, 0.1, 0.1, np.ones(14)]
    with pytest.warns(jaxcov.JaxcovWarning, match="other starts reach a minimum"):
        found = jaxcov.gmmcovearn(wide, "lwage", yearn=8, stvalue=start)
    log = found.to_dict()["iteration_log"]
    assert log[0] == pytest.approx(
        np.sum((ours.moments.values - np.array(function(start))) ** 2), rel=1e-5
    )
    assert log == sorted(log, reverse=True)
    assert log[-1] == pytest.approx(found.saved["rss"])
    assert f"R-squared     = {1 - log[-1] / np.sum(ours.moments.values**2):9.4f}" in str(found)


@pytest.mark.parametrize(
    ("modeln", "cohortn", "expvar", "agevar", "preset"),
    [
        (2, 1, None, None, "arma"),
        (5, 4, None, None, "ar"),
        (8, 4, None, "age", "arma-growth"),
        (5, 1, "exp", None, "ar-walk"),
        (8, 4, "exp", None, "arma-growth-walk"),
        (3, 4, None, "age", "ar-growth"),
    ],
)
def test_both_numberings(modeln, cohortn, expvar, agevar, preset):
    choice = interpret(modeln, cohortn, expvar, agevar)
    assert choice.model.name == preset
    assert choice.release == (expvar is not None or modeln == 3)


@pytest.mark.slow
def test_cohorts_by_decade_biennial_years_and_the_moments_file(tmp_path):
    frame = made_up_frame(600, range(2000, 2012, 2))
    frame["cohort"] = frame.cohort.map({"a": 1960, "b": 1970})
    frame["h"] = np.where(frame.index % 50 == 0, np.nan, frame.h + frame.index % 3 / 4)
    wide = widen(frame, ["id", "cohort"], "time", ["y", "h"])
    options = {"yearn": 5, "firstyr": 2002, "modeln": 5, "cohortn": 2, "expvar": "h"}
    found = jaxcov.gmmcovearn(wide, "y", newdataname=tmp_path / "moments", **options)
    assert list(found.params.index[-3:]) == ["q2", "s2", "sigw"]
    table = pd.read_stata(tmp_path / "moments.dta")
    assert list(table) == ["moment", "aveexp", "aveexp2", "nobsmoment"]
    # After ten variances come the first cohort's four shortest lags, and then the second's.
    rows = wide[wide.cohort == 1970][["y2002", "y2004", "h2002", "h2004"]].dropna()
    expected = [rows.y2002.cov(rows.y2004), rows.h2002.mean(), (rows.h2002**2).mean(), len(rows)]
    np.testing.assert_allclose(table.iloc[14], expected)
    saved, variances = (
        found.saved,
        found.result.fitted_moments().query("lag == 0 and group == '1970'"),
    )
    np.testing.assert_allclose(saved["perm2"] + saved["temp2"], variances.fitted)
    assert (saved["nummoment"], saved["moment2"][2002, 2004]) == (30, pytest.approx(expected[0]))
    assert "with no h" in str(found)


@pytest.mark.slow
def test_stvalue_is_in_gmmcovearns_order_and_without_it_the_minimum_is_the_lowest(wagepan_frame):
    wide = widen(wagepan_frame, "nr", "year", ["lwage"])
    start = [0.2, -0.5, 0.1, 0.1] + [-1] * 7 + [0.1] * 7
    with pytest.warns(jaxcov.JaxcovWarning, match="other starts reach a minimum"):
        stuck = jaxcov.gmmcovearn(wide, "lwage", yearn=8, stvalue=start)
    assert stuck.saved["rss"] > 0.00156
    best = jaxcov.gmmcovearn(wide, "lwage", yearn=8)
    assert best.saved["rss"] == pytest.approx(0.00155585872)
    assert best.to_dict()["iteration_log"][-1] == pytest.approx(0.00155585872, rel=1e-4)
    assert "Stata may print other estimates" in " ".join(str(best).split())
    again = jaxcov.gmmcovearn(wide, "lwage", yearn=8, stvalue=list(best.saved["b"]))
    assert again.to_dict()["iteration_log"][0] == pytest.approx(0.00155585872, rel=1e-4)


def test_the_command_filters_draws_and_prints_json(wide, tmp_path, capsys):
    wide.to_csv(tmp_path / "wide.csv", index=False)
    stvalue = ",".join(["0.06", "0.3", "0.25", "0.4", *["0.5"] * 7, *["1.4"] * 7])
    command = f"gmmcovearn {tmp_path}/wide.csv lwage --yearn 8 --stvalue {stvalue} --if nr>500"
    assert main(f"{command} --json --graph 1 --graph-file {tmp_path}/g.svg".split()) == 0
    expected = jaxcov.gmmcovearn(wide[wide.nr > 500], "lwage", yearn=8, stvalue=stvalue)
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(expected.params.to_dict())
    assert "<svg" in (tmp_path / "g.svg").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"yearn": 9}, "only 8"),
        ({"firstyr": 80}, "1980, 1981"),
        ({"modeln": 9}, "modeln"),
        ({"modeln": 3}, "'age'"),
        ({"cohortn": 3}, "only 2: 1960, 1970"),
        ({"stvalue": "1,2"}, "takes 18, in this order: sigalpha, rho"),
        ({"expvar": "exper", "agevar": "exper"}, "not both"),
    ],
)
def test_bad_options_are_refused_by_cause(wide, options, cause):
    with pytest.raises(JaxcovError, match=cause):
        jaxcov.gmmcovearn(wide, "lwage", **({"yearn": 8} | options))
