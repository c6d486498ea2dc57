"""Variables with their own experience and controls, as relatives have."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcov
from jaxcov import JaxcovError
from jaxcov.models import ByExperience, Correlated, Permanent, Persistent, Transitory

QUICK = {"se": "sandwich", "intervals": "wald"}
YEARS = np.arange(2001, 2006)
BOTH = {"a": 1, "b": 1}
OWN = Transitory(on="a") + Transitory(name="b", on="b")
NOISE = {"var_transitory": 0.05, "b.var_transitory": 0.03}


def families(count, seed=0):
    """Either may be the older, and some enter during the panel."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(count).repeat(len(YEARS)), "year": np.tile(YEARS, count)})
    for name in "ab":
        entry = random.choice([1997, 1999, 2002], count)
        frame[f"h_{name}"] = frame["year"] - entry[frame["id"]]
        is_seen = (frame[f"h_{name}"] >= 0) & (random.random(len(frame)) > 0.1)
        frame[name] = np.where(is_seen, random.normal(0, 0.5, len(frame)), np.nan)
    return frame


def panel_of(frame, **options):
    experience = {"b": "h_b", "a": "h_a"}
    return jaxcov.Panel(frame, id="id", time="year", y=["a", "b"], experience=experience, **options)


def on_calendar(s, t, h_s, h_t):
    """Shared growth, and a walk whose steps move whoever has entered."""
    shared_steps = np.maximum(np.minimum(s, t) - np.maximum(s - h_s, t - h_t), 0)
    return 0.1 - 0.002 * (h_s + h_t) + 0.003 * h_s * h_t + 0.02 * shared_steps


def at_an_age(s, t, h_s, h_t):
    loading = np.array([1, 1.1, 0.9, 1.2, 1.3])
    steps = np.minimum(h_s, h_t)
    walk = 0.03 * np.minimum(steps, 2) + 0.01 * np.maximum(steps - 2, 0)
    return loading[s - 2001] * loading[t - 2001] * (0.1 + walk)


def shared_autoregression(s, t, h_s, h_t):
    count = np.maximum(np.minimum(s, t) - np.maximum(s - h_s, t - h_t) + 1, 0)
    return 0.04 * 0.7 ** np.abs(t - s) * (1 - 0.49**count) / 0.51


def correlated_walks(s, t, h_s, h_t, same):
    steps = np.maximum(np.minimum(s, t) - np.maximum(s - h_s, t - h_t), 0)
    return np.where(same, 1, 0.5) * 0.1 + np.where(same, 1, 0.25) * 0.02 * steps


WALKS = {f"{who}.var_{k}": v for who in "xy" for k, v in {"alpha": 0.1, "walk": 0.02}.items()}
CASES = {
    "calendar": (
        Permanent(growth=True, walk=True, on=BOTH),
        {"var_alpha": 0.1, "cov_alpha_beta": -0.002, "var_beta": 0.003, "var_walk": 0.02},
        on_calendar,
    ),
    "age": (
        Permanent(walk=ByExperience([3]), loadings="period", arrives="age", on=BOTH),
        {"var_alpha": 0.1, "var_walk[h=0-2]": 0.03, "var_walk[h=3+]": 0.01}
        | {"p[2002]": 1.1, "p[2003]": 0.9, "p[2004]": 1.2, "p[2005]": 1.3},
        at_an_age,
    ),
    "autoregression": (Persistent(on=BOTH), {"rho": 0.7, "var_shock": 0.04}, shared_autoregression),
    "correlated": (
        Correlated(Permanent(walk=True, name="x", on="a"), Permanent(walk=True, name="y", on="b")),
        WALKS | {"corr_alpha": 0.5, "corr_walk": 0.25},
        correlated_walks,
    ),
}


def family_matrices(frame, formula):
    """Yield each family's values, which variable and year each is, and their covariances."""
    for _, rows in frame.groupby("id"):
        y, h = rows[["a", "b"]].to_numpy().ravel(), rows[["h_a", "h_b"]].to_numpy().ravel()
        date = YEARS.repeat(2)
        variable = np.tile([0, 1], len(YEARS))
        arguments = [date[:, None], date, h[:, None], h]
        if formula is correlated_walks:
            arguments.append(variable[:, None] == variable)
        yield y, formula(*arguments) + np.diag(np.array([0.05, 0.03])[variable])


@pytest.mark.parametrize("case", CASES)
def test_moments_and_the_likelihood_follow_each_relatives_own_clock(case):
    component, values, formula = CASES[case]
    frame = families(60)
    moments = panel_of(frame).moments(raw_products=True)
    values = values | NOISE
    function = (component + OWN).moment_function(moments)
    with jax.enable_x64():
        fitted = function(np.array([values[name] for name in function.names]))

    totals = counts = likelihood = 0
    for y, covariance in family_matrices(frame, formula):
        seen = ~np.isnan(y)
        totals = totals + covariance * np.outer(seen, seen)
        counts = counts + np.outer(seen, seen)
        likelihood += stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(y[seen])
    table = moments.to_frame()
    row = 2 * (table["s"] - 2001) + (table["variable_s"] == "b")
    column = 2 * (table["t"] - 2001) + (table["variable_t"] == "b")
    np.testing.assert_allclose(fitted, (totals / counts)[row, column], rtol=1e-10)

    last = values.pop("b.var_transitory")
    bounds = {"b.var_transitory": (last, last)}
    result = jaxcov.fit(component + OWN, moments, method="ml", fix=values, bounds=bounds, se=None)
    assert result.log_likelihood == pytest.approx(likelihood, abs=1e-6)


@pytest.mark.parametrize("case", ["calendar", "age"])
def test_simulated_relatives_give_their_model_back(case, tmp_path):
    component, values, _ = CASES[case]
    model = component + OWN
    drawn = jaxcov.simulate(model, values | NOISE, like=panel_of(families(200)), people=20_000)
    moments = drawn.moments(by="entry")
    result = jaxcov.fit(model, moments)
    gaps = (result.params - pd.Series(values | NOISE)) / result.std_errors
    assert gaps.abs().max() < 3.3
    moments.save(tmp_path / "moments.txt")
    again = jaxcov.fit(model, jaxcov.read_moments(tmp_path / "moments.txt"), se=None)
    np.testing.assert_allclose(again.params, result.params, rtol=1e-5)
    result.save(tmp_path / "result.json")
    assert str(jaxcov.load_result(tmp_path / "result.json")) == str(result)


def test_a_replicate_redraws_the_mix_of_both_entry_dates():
    component, values, _ = CASES["autoregression"]
    drawn = jaxcov.simulate(component + OWN, values | NOISE, like=panel_of(families(500)))
    result = jaxcov.fit(component + OWN, drawn, **QUICK)
    np.testing.assert_allclose(result.bootstrap(300).draws.std(), result.std_errors, rtol=0.2)


def test_each_variable_has_its_own_regression_and_loses_only_its_own_rows():
    frame = families(300).assign(x=lambda f: np.sin(f["id"] * f["year"]))
    frame["z"] = np.cos(frame["id"] + frame["year"]).where(frame["id"] % 4 > 0)
    net = panel_of(frame).residualize({"a": "x", "b": "z + C(year)"}).to_frame()
    years = pd.get_dummies(frame["year"]).to_numpy(float)
    designs = {"a": [frame["x"], 1 + 0 * frame["x"]], "b": [frame["z"], *years.T]}
    for name, columns in designs.items():
        design = np.column_stack(columns)
        used = frame[name].notna() & ~np.isnan(design).any(axis=1)
        y = frame[name][used]
        residuals = y - design[used] @ np.linalg.lstsq(design[used], y)[0]
        np.testing.assert_allclose(net[name].dropna(), residuals, atol=1e-10)


def long_file(frame):
    parts = []
    for number, name in enumerate("ab"):
        own = {"y": frame[name], "h": frame[f"h_{name}"], "role": name, "born": 1970 + number}
        parts.append(frame[["id", "year"]].assign(person=3 * frame["id"] + 1 - number, **own))
    third = parts[0].assign(role="c", born=1980, person=lambda f: f["person"] + 1)[:7]
    return pd.concat([*parts, third]).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("labels", "options"),
    [("ab", {"relative": "role"}), ("12", {"relative": "person", "birth_order": "born"})],
)
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_long_file_gives_the_panel_of_families(labels, options, on_disk, tmp_path, monkeypatch):
    frame = families(3000 if on_disk else 50)
    rows = long_file(frame)
    for year, own in rows.groupby("year"):
        own.to_csv(tmp_path / f"{year}.csv", index=False)
    y, h = ([f"{stem}_{label}" for label in labels] for stem in "yh")
    controls = [f"C(year) + {name}" for name in h]
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.005" if on_disk else "1")
        panel = jaxcov.read_panel(
            tmp_path, id="id", time="year", y=y, experience=h, controls=controls, **options
        )
    expected = panel_of(frame).residualize(["C(year) + h_a", "C(year) + h_b"])
    np.testing.assert_allclose(panel.moments().values, expected.moments().values)
    unused = (rows["role"] == "c").sum()
    assert any(f"{unused} rows of relatives other than" in n.message for n in panel.notices)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": "y"}, "once for each relative, as in y_a, y_b"),
        ({"y": ["y_a", "y_d"]}, "no column 'y_d'"),
        ({"y": ["y_a", "y_b"], "experience": "h"}, "Relatives differ in 'h'"),
        ({"y": ["y_a", "y_b"], "experience": ["h_a", "h_b", "h_c"]}, "or once for each of"),
        ({"y": ["y_1", "y_2"], "relative": "same"}, "no column 'y_2'"),
        ({"y": "y_1", "relative": "same"}, "two rows for one relative"),
    ],
)
def test_a_faulty_table_of_relatives_is_named(options, words):
    rows = long_file(families(30)).assign(same=1)
    with pytest.raises(JaxcovError, match=words):
        jaxcov.Panel(rows, id="id", time="year", **{"relative": "role"} | options)


@pytest.mark.parametrize(
    ("component", "words"),
    [
        (Permanent(walk=ByExperience([3]), on=BOTH), "var_walk by experience, which differs"),
        (Persistent(initial=True, on=BOTH), "first value"),
        (Permanent(walk=jaxcov.models.ByPeriod(), arrives="age", on=BOTH), "at no one date"),
    ],
)
def test_a_shared_component_with_no_meaning_is_refused(component, words):
    with pytest.raises(JaxcovError, match=words):
        jaxcov.fit(component + OWN, panel_of(families(50)))
