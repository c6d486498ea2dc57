"""The example in the manner of Karahan and Ozkan, and the manual's figures for it."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PSID = ROOT.parent / "shared" / "data" / "psid_guvenen.csv"
pytestmark = pytest.mark.slow


def run(*arguments, **options):
    main = runpy.run_path(str(ROOT / "examples" / "persistence_by_age.py"))["main"]
    return main(*arguments, **options)


@pytest.mark.expects("far_from_normal")
def test_it_recovers_the_simulated_profiles():
    table, test, chain = run(small=True)
    assert ((table["estimate"] - table["true"]).abs() < 3.5 * table["std_error"]).all()
    assert test.p_value < 0.01
    assert chain.check()["gap"].abs().max() < 1e-12


@pytest.mark.longest
@pytest.mark.skipif(not PSID.exists(), reason="the PSID file is not beside the checkout")
def test_the_manual_shows_what_it_finds_in_the_psid():
    table, test, _ = run(PSID)
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    page = page.partition("## Persistence by age")[2]
    rows = re.findall(r"^\| `(?:rho|var_shock|var_transitory)` \|(.*)", page, re.MULTILINE)
    shown = np.array(re.findall(r"\d\.\d+", " ".join(rows)), float)
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]].stack(), shown, atol=1e-3)
    assert f"p = {test.p_value:.3f}" in page
