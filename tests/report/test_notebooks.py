"""What Jupyter shows: tables with the object's own numbers, in which labels stay text."""

import re
from html import unescape
from pathlib import Path

import pandas as pd
import pytest

import jaxcov

LABEL = "<b>$x$ & y"
WAGES = pd.read_csv(Path(jaxcov.__file__).parent / "datasets" / "wagepan.csv")
WAGES["group"] = WAGES["black"].map({0: "other", 1: LABEL})


def cells(shown):
    html = shown._repr_html_()
    assert "<table" in html and "<pre" not in html and LABEL not in html
    return [unescape(text) for text in re.findall(r"<t[dh][^>]*>([^<]*)</t[dh]>", html)]


@pytest.fixture(scope="module")
def panel():
    return jaxcov.Panel(WAGES, id="nr", time="year", y="lwage", cohort="group")


def test_a_panel_shows_its_sizes_and_nobodys_data(panel):
    assert cells(panel)[5:] == ["545", "8", "1980 to 1987", "4,360", "balanced"]


def test_moments_and_facts_show_their_groups(panel):
    assert LABEL in cells(panel.moments())
    shown = cells(panel.describe(facts="var", by="group"))
    variance = WAGES.query("black == 1")["lwage"].var(ddof=0)
    assert shown[shown.index(LABEL) + 2] == f"{variance:.4f}"


def test_a_selection_shows_its_losses():
    rows = jaxcov.Selection(WAGES, id="nr", time="year").keep(f"group == '{LABEL}'")
    assert str(8 * 63) in cells(rows)


def test_a_study_shows_a_table_for_each_fit():
    truth = {"var_alpha": 0.1, "var_walk": 0.01, "var_transitory": 0.05}
    model = jaxcov.models.permanent_transitory(ma=0)
    design = {"people": 100, "periods": 4, "replicates": 5, "se": None, "shortcut": True}
    study = jaxcov.montecarlo(model, truth, **design, fit={LABEL: model})
    shown = cells(study)
    mean = study.tidy().set_index("parameter").loc["var_alpha", "mean"]
    assert shown[shown.index("var_alpha") + 1 :][:2] == ["0.1000", f"{mean:.4f}"]
