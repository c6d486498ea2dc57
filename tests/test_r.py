"""Real R, through reticulate, gets the numbers and the frames that Python does."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.models import Permanent, Persistent, Transitory

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R"),
    pytest.mark.filterwarnings("ignore:.*may then cover too rarely:jaxcov.JaxcovWarning"),
]
ROOT = Path(__file__).parents[1]
WAGES = Path(jaxcov.__file__).parent / "datasets" / "wagepan.csv"
# Each is Python, and with $ for each dot, R.
FRAMES = [
    "result.tidy()",
    "result.cov",
    "result.fitted_moments()",
    'result.delta_method("var_shock / rho")',
    "resampled.tidy()",
    "resampled.draws",
    "parts",
    "covariances",
    "chain.check()",
    "panel.describe(2).tidy()",
    "panel.moments(max_lag=2).to_frame()",
    "jaxcov.simulate(result, people=50, seed=1).to_frame()",
    'jaxcov.robustness(panel, "sty").tidy()',
    "own_panel.to_frame()",
    "sample.min_years(8).losses",
    'sample.mean_earnings("lwage", by="race")',
    'sample.mean_earnings("lwage", experience="exper")',
]
OWN_DATA = """
wages <- read.csv(Sys.getenv("WAGES"))
wages$nr <- paste0("man ", wages$nr)
wages$year <- as.numeric(wages$year)
wages$race <- factor(wages$black, labels = c("a", "b"))
wages$lwage[3] <- NA
wages$educ[9:10] <- NA
own_panel <- jaxcov$Panel(wages, id = "nr", time = "year", y = "lwage", cohort = "race")
own_panel <- own_panel$residualize("educ")
sample <- jaxcov$Selection(wages, id = "nr", time = "year")
"""
KEEP = """
options(warn = 2)
keep <- function(frame, name) {
  stopifnot(is.data.frame(frame), vapply(frame, is.atomic, TRUE), lengths(frame) == nrow(frame))
  write.csv(frame, paste0(name, ".csv"))
}
"""


def has_package(name):
    asked = f"quit(status = !requireNamespace('{name}', quietly = TRUE))"
    return subprocess.run(["Rscript", "-e", asked], timeout=60).returncode == 0


def run_r(code, folder, package="reticulate"):
    if not has_package(package):
        pytest.skip(f"needs R's {package}")
    (folder / "script.R").write_text(KEEP + code, encoding="utf-8")
    more = {"RETICULATE_PYTHON": sys.executable, "WAGES": str(WAGES), "PAGER": "cat"}
    done = subprocess.run(
        ["Rscript", "script.R"],
        cwd=folder,
        env=os.environ | more,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_kept(path, expected):
    found = pd.read_csv(path.with_suffix(".csv"), index_col=0, na_values="NA")
    assert list(found) == list(expected)
    if expected.index.name:
        assert list(found.index) == list(expected.index)
    for name, column in expected.items():
        if column.dtype.kind in "fi":
            np.testing.assert_allclose(found[name], column, rtol=1e-6, atol=1e-10, err_msg=name)
        else:
            assert ["" if pd.isna(text) else text for text in found[name]] == list(column)


@pytest.fixture(scope="module")
def in_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    frames = [f"keep({text.replace('.', '$')}, {i})" for i, text in enumerate(FRAMES)]
    tutorial = (ROOT / "examples" / "tutorial.R").read_text(encoding="utf-8")
    run_r("\n".join([tutorial, OWN_DATA, *frames, 'keep(fits[[2]]$tidy(), "own")']), folder)
    return folder


@pytest.fixture(scope="module")
def in_python():
    panel = jaxcov.read_panel("example:wagepan", controls="C(year) + educ + black + hisp")
    result = jaxcov.fit("sty", panel)
    wages = pd.read_csv(WAGES)
    wages = wages.assign(nr="man " + wages.nr.astype(str), race=np.where(wages.black, "b", "a"))
    wages = wages.assign(lwage=wages.lwage.drop(2), educ=wages.educ.drop([8, 9]))
    own_panel = jaxcov.Panel(wages, id="nr", time="year", y="lwage", cohort="race")
    return {
        "jaxcov": jaxcov,
        "panel": panel,
        "result": result,
        "resampled": result.bootstrap(200),
        "parts": jaxcov.fit("ar", panel).decomposition(),
        "covariances": panel.moments().to_frame(),
        "chain": result.markov_chain(7),
        "own_panel": own_panel.residualize("educ"),
        "sample": jaxcov.Selection(wages, id="nr", time="year"),
    }


@pytest.mark.parametrize("text", FRAMES)
def test_a_frame_arrives_with_its_names_and_numbers(text, in_r, in_python):
    assert_kept(in_r / str(FRAMES.index(text)), eval(text, in_python))


def test_components_add_up_in_r(in_r, in_python):
    own = jaxcov.fit(Permanent() + Persistent(initial=True) + Transitory(), in_python["panel"])
    assert_kept(in_r / "own", own.tidy())


def test_the_tutorial_writes_its_files(in_r):
    names = ["life_cycle.png", "models.tex", "draws.png", "chain.mat", "sty/report.html"]
    assert [name for name in names if not (in_r / name).is_file()] == []


def test_the_page_is_true(tmp_path):
    page = (ROOT / "docs" / "r-and-stata.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```r\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    checks = """
    keep(effects, "effects")
    stopifnot(result$params[["rho"]] == result$tidy()["rho", "estimate"])
    cat(tryCatch(result$bootstrap(50.5), error = conditionMessage))
    """
    printed = run_r("\n".join([*blocks, checks]), tmp_path)
    assert "Estimate a model" in printed
    assert "replicates must be a whole number of at least 2, not 50.5" in printed
    panel = jaxcov.read_panel("example:wagepan", controls="C(year) + educ")
    result = jaxcov.fit("sty", panel, bounds={"rho": (0, 1)})
    assert_kept(tmp_path / "effects", result.sensitivity().reset_index())


def test_haven_reads_the_file_for_stata(wagepan, tmp_path):
    result = jaxcov.fit("ar", wagepan)
    result.save(tmp_path / "ar.dta")
    code = """
    found <- as.data.frame(haven::read_dta("ar.dta"))
    rownames(found) <- found$parameter
    keep(found[c("estimate", "std_error", "z", "p_value", "lower", "upper", "note")], "tidy")
    keep(setNames(found[startsWith(names(found), "cov")], found$parameter), "cov")
    """
    run_r(code, tmp_path, "haven")
    assert_kept(tmp_path / "tidy", result.tidy())
    assert_kept(tmp_path / "cov", result.cov)
