"""The first stage's coefficients and the mean profile, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.people.histories import Histories
from jaxcov.people.register import workspace

ROLES = {"id": "id", "time": "year", "y": "y", "experience": "h"}
SURVEY = {"cluster": "home", "person_weight": "w"}
FORMULA = "C(year) + h + I(h**2) + x"


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    person, wave = np.divmod(np.arange(150 * 6), 6)
    table = pd.DataFrame({"id": person, "year": 2000 + wave, "h": wave + person % 5})
    table = table.assign(home=person // 3, w=1 + person % 4, x=random.gamma(2, size=len(person)))
    table["y"] = 1 + 0.1 * table["h"] + 0.05 * wave + 0.2 * table["x"]
    table["y"] += random.normal(size=50)[table["home"]] / 2 + random.normal(size=len(person)) / 3
    table["c"] = table["y"] / 2 + random.normal(size=len(person)) / 3
    return table[random.random(len(table)) < 0.85].reset_index(drop=True)


def design(frame):
    years = [frame["year"] == year for year in range(2001, 2006)]
    return np.column_stack([np.ones(len(frame)), *years, frame["h"], frame["h"] ** 2, frame["x"]])


def least_squares(x, y, weight):
    return np.linalg.lstsq(x * weight[:, None] ** 0.5, y * weight**0.5)[0]


def regression(x, y, weight, unit):
    estimate = least_squares(x, y, weight)
    scores = pd.DataFrame(x * (weight * (y - x @ estimate))[:, None]).groupby(unit).sum().to_numpy()
    moves = np.linalg.solve(x.T @ (x * weight[:, None]), scores.T)
    return estimate, np.sqrt((moves**2).sum(axis=1) * len(scores) / (len(scores) - 1))


@pytest.mark.parametrize("survey", [{}, SURVEY])
def test_coefficients_and_their_errors(frame, survey):
    table = jaxcov.Panel(frame, **ROLES, **survey).residualize(FORMULA).first_stage()
    weight = frame["w"].to_numpy() if survey else np.ones(len(frame))
    unit = frame["home" if survey else "id"].to_numpy()
    expected = regression(design(frame), frame["y"].to_numpy(), weight, unit)
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, expected, rtol=1e-8)
    assert table["term"].iloc[[0, 1, -1]].tolist() == ["Intercept", "C(year)[T.2001]", "x"]


def test_nearly_collinear_terms_have_their_own_coefficients(frame):
    formula = "year + I(year**2) + I(year**3) + x + I(2 * x)"
    table = jaxcov.Panel(frame, **ROLES).residualize(formula).first_stage().set_index("term")
    assert len(table) == 5
    x = np.column_stack([*((frame["year"] - 2002) ** k for k in range(4)), frame["x"]])
    estimate, error = regression(x, frame["y"].to_numpy(), np.ones(len(x)), frame["id"].to_numpy())
    own = table.loc[["I(year ** 3)", "x"]]
    np.testing.assert_allclose(own.T, [estimate[3:], error[3:]], rtol=1e-4)
    square = estimate[2] - 3 * 2002 * estimate[3]
    assert table["estimate"]["I(year ** 2)"] == pytest.approx(square, rel=1e-4)


def profile(frame, weight, removed, step):
    x, y, bins = design(frame), frame["y"].to_numpy(), frame["h"] // step
    effect = x[:, removed] @ least_squares(x, y, weight)[removed]
    net = y - effect + np.average(effect, weights=weight)
    return [np.bincount(bins, weight * v) / np.bincount(bins, weight) for v in (net, np.exp(net))]


@pytest.mark.parametrize(
    ("net_of", "removed", "step"),
    [((), [], 1), ("year", [1, 2, 3, 4, 5], 1), (["x", "h"], [6, 7, 8], 2)],
)
def test_the_profile_and_each_clusters_influence_on_it(frame, net_of, removed, step):
    panel = jaxcov.Panel(frame, **ROLES, **SURVEY).residualize(FORMULA)
    table, weight = panel.mean_profile(net_of=net_of, step=step), frame["w"].to_numpy(float)
    mean, level = profile(frame, weight, removed, step)
    np.testing.assert_allclose(table[["mean", "level"]].T, [mean, level], rtol=1e-9)
    nudged = [weight * (1 + 1e-6 * (frame["home"] == home).to_numpy()) for home in range(50)]
    moves = np.array([profile(frame, each, removed, step)[0] - mean for each in nudged]) / 1e-6
    counts = frame.groupby(frame["h"] // step * step)[["id", "home"]].nunique()
    variance = (moves**2).sum(axis=0) * counts["home"] / (counts["home"] - 1)
    np.testing.assert_allclose(table["std_error"], variance**0.5, rtol=1e-5)
    assert table.set_index("experience")["n"].to_dict() == counts["id"].to_dict()


def both(panel):
    return panel.first_stage(), panel.mean_profile(net_of="year"), panel.mean_profile(step=2)


def test_each_variable_has_its_own(frame):
    joint = both(jaxcov.Panel(frame, **ROLES | {"y": ["y", "c"]}).residualize(FORMULA))
    alone = both(jaxcov.Panel(frame, **ROLES | {"y": "c"}).residualize(FORMULA))
    for table, expected in zip(joint, alone, strict=True):
        own = table[table.pop("variable") == "c"].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, expected, rtol=1e-8)


def test_a_register_on_disk_gives_the_same(frame, tmp_path, monkeypatch):
    for year, rows in frame.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet", index=False)
    monkeypatch.setattr(workspace, "_BYTES_A_CELL", 80)
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.0001")
        register = jaxcov.read_panel(tmp_path, **ROLES, **SURVEY)
    register = register.residualize(FORMULA)
    assert not isinstance(people_of(register), Histories)
    assert len([*people_of(register).map(id, "Counting")]) > 1
    panel = jaxcov.Panel(frame, **ROLES, **SURVEY).residualize(FORMULA)
    for table, expected in zip(both(register), both(panel), strict=True):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (None, {"net_of": "year"}, "no first stage"),
        (FORMULA, {"net_of": "yaer"}, "Did you mean 'year'"),
        ("C(year) * x", {"net_of": "year"}, "join year with x"),
        (FORMULA, {"step": 0}, "at least 1"),
    ],
)
def test_bad_profiles_are_refused(frame, formula, options, message):
    panel = jaxcov.Panel(frame, **ROLES)
    panel = panel.residualize(formula) if formula else panel
    with pytest.raises(jaxcov.JaxcovError, match=message):
        panel.mean_profile(**options)


def test_a_profile_needs_experience(wagepan):
    with pytest.raises(jaxcov.JaxcovError, match="needs experience"):
        wagepan.mean_profile()
