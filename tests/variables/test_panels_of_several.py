"""Reading several variables, their moments, and their files."""

import numpy as np
import pandas as pd
import pytest
from drawn import WAGES, households, panel, wages

import jaxcov
from jaxcov.cli import main

pytestmark = pytest.mark.expects("at_bound", "like_changes", "never_together")
FRAME = wages(gaps=0.15)
FRAME.loc[FRAME.time == 2003, "h"] = np.nan


def wide(frame):
    return frame.pivot(index="id", columns="time", values=["w", "h"])


def changes(frame, names=("w", "h")):
    return frame.assign(**{name: frame.groupby("id")[name].diff() for name in names})


def assert_covariances(moments, table):
    covariances, found = table.cov(), moments.to_frame()
    expected = [covariances.loc[(a, s), (b, t)] for a, b, s, t in found.iloc[:, 1:5].to_numpy()]
    np.testing.assert_allclose(found["value"], expected, rtol=1e-10)
    n = table.notna().any().sum()
    assert len(found) == n * (n + 1) / 2


def test_moments_are_the_covariances_of_the_wide_table():
    assert_covariances(panel(FRAME).moments(), wide(FRAME))
    assert_covariances(panel(FRAME).moments(differences=True), wide(changes(FRAME)))


def test_each_variable_has_its_own_first_stage():
    both = panel(FRAME).residualize("C(time) + x").to_frame().set_index(["id", "time"])
    for name in ("w", "h"):
        alone = panel(FRAME, [name]).residualize("C(time) + x").to_frame()
        np.testing.assert_allclose(both[name].dropna(), alone["y"], atol=1e-10)


def test_omega_of_one_variable_is_a_block_of_that_of_two():
    both, alone = (panel(FRAME, y).residualize("x").moments(raw_products=True) for y in ("wh", "h"))
    own = both.to_frame().eval("variable_s == 'h' and variable_t == 'h'").to_numpy()
    np.testing.assert_allclose(both.omega()[np.ix_(own, own)], alone.omega(), atol=1e-14)


@pytest.mark.parametrize("y", ["w", "wh"])
def test_changes_give_the_fit_of_differenced_levels(y):
    model = WAGES if len(y) > 1 else "permanent-transitory"
    frame = wages(gaps=0.1).groupby("id").filter(lambda rows: rows.w.diff().notna().any())
    given = jaxcov.fit(model, panel(changes(frame), y, already_differenced=True))
    taken = jaxcov.fit(model, panel(frame, y).moments(differences=True))
    pd.testing.assert_frame_equal(given.tidy(), taken.tidy(), rtol=1e-5)
    pd.testing.assert_frame_equal(given.bootstrap(4).draws, taken.bootstrap(4).draws, rtol=1e-4)


def test_changes_that_are_taken_for_levels_are_noticed():
    frame = changes(households(500, 6), "y")
    with pytest.raises(jaxcov.JaxcovError, match="like_changes"):
        panel(frame, "y")
    with pytest.raises(jaxcov.JaxcovError, match="holds changes already"):
        panel(frame, "y", already_differenced=True).moments(differences=True)


def test_a_wide_file_and_a_register_in_parts_give_the_same_moments(tmp_path):
    expected = panel(FRAME).residualize("C(time)").moments()
    table = wide(FRAME)
    table.set_axis([f"{name}{year}" for name, year in table.columns], axis=1).to_csv(
        tmp_path / "w.csv"
    )
    (tmp_path / "parts").mkdir()
    for year, rows in FRAME.groupby("time"):
        rows.to_parquet(tmp_path / "parts" / f"{year}.parquet")
    for path, is_wide in (("w.csv", True), ("parts", False)):
        names = {"id": "id", "time": "time", "y": ["w", "h"], "controls": "C(time)"}
        found = jaxcov.read_panel(tmp_path / path, wide=is_wide, **names).moments()
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
        np.testing.assert_allclose(found.omega(), expected.omega(), atol=1e-14)


def test_a_suppressed_file_gives_the_fit_from_inside(tmp_path):
    moments = panel(wages(2000, gaps=0.02)).moments()
    moments.save(tmp_path / "m.txt", suppress_below=5, omega=True)
    outside, inside = jaxcov.read_moments(tmp_path / "m.txt"), moments.suppress(5)
    assert (inside.to_frame()["n"] < moments.to_frame()["n"]).any()
    there, here = (jaxcov.fit(WAGES, m) for m in (outside, inside))
    np.testing.assert_allclose(there.params, here.params, rtol=1e-5)
    np.testing.assert_allclose(there.std_errors, here.std_errors, rtol=0.15)


def test_mistakes_are_named():
    both, models = panel(FRAME), jaxcov.models
    for model, words in [
        (models.Permanent(on={"w": 1, "hh": "e"}), "'hh'"),
        ("sty", "acts on 'h'"),
        (models.Persistent(on={"w": models.Effect(averaged=True), "h": 1}), "can be averaged"),
        (models.Permanent(on={"w": 1, "#1": 2, "h": 1}), "two effects"),
        (models.Permanent(on={"w": 1, "h": "var_alpha"}), "two parameters called var_alpha"),
    ]:
        with pytest.raises(jaxcov.JaxcovError, match=words):
            jaxcov.fit(model, both)
    with pytest.raises(jaxcov.JaxcovError, match="variable number 2"):
        jaxcov.fit("bpp", panel(FRAME, "w"))
    apart = FRAME.assign(w=FRAME.w.where(FRAME.id < 200), h=FRAME.h.where(FRAME.id >= 200))
    assert "never_together" in [n.code for n in jaxcov.fit(WAGES, panel(apart)).warnings]


def test_the_commands_simulate_and_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(
        '[[components]]\ntype = "permanent"\non = { w = 1, h = { size = "e" } }\n'
        '[[components]]\ntype = "correlated"\n'
        'first = { type = "transitory", name = "w", on = "w" }\n'
        'second = { type = "transitory", name = "h", on = "h" }\n'
    )
    values = "var_alpha=1 e=0.5 w.var_transitory=1 h.var_transitory=2 corr_transitory=-0.4"
    flags = [f"--param={each}" for each in values.split()]
    assert (
        main(["simulate", "--model=m.toml", *flags, "--people=4000", "--periods=3", "--out=p.csv"])
        == 0
    )
    table = pd.read_csv("p.csv")
    assert table["w"].cov(table["h"]) == pytest.approx(0.5 - 0.4 * 2**0.5, abs=0.06)
    assert (
        main(
            [
                "fit",
                "p.csv",
                "--id",
                "id",
                "--time",
                "time",
                "--y",
                "w",
                "--y",
                "h",
                "--model",
                "m.toml",
            ]
        )
        == 0
    )
    assert "corr_transitory" in capsys.readouterr().out
