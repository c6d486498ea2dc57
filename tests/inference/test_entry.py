"""With no experience column, a fit says what it assumes of entry, or refuses to assume it."""

import numpy as np
import pytest
from reference import made_up_frame

import jaxcov
from jaxcov.cli import main
from jaxcov.inference.entry import depends_on_entry

pytestmark = pytest.mark.expects("far_from_normal", "at_bound")
NAMES = {"id": "id", "time": "time", "y": "y"}
OVERLAPPING = made_up_frame(400, range(2000, 2008), (1995, 2000, 2002, 2004), holes=0)


def test_the_assumption_is_printed_where_it_matters(wagepan):
    words = "everyone is taken to enter the labour market in 1980"
    assert words in " ".join(str(jaxcov.fit("sty", wagepan)).split())
    assert "enter" not in str(jaxcov.fit("ar", wagepan))


@pytest.mark.parametrize("method", ["md", "ml", "smm"])
def test_many_late_starters_are_refused(method):
    with pytest.raises(jaxcov.JaxcovError, match=r"experience=.*entry_assumed"):
        jaxcov.fit("sty", jaxcov.Panel(OVERLAPPING, **NAMES), method=method)


def test_the_ways_on(tmp_path):
    panel = jaxcov.Panel(OVERLAPPING, **NAMES)
    accepted = jaxcov.fit("sty", panel, accept="entry_assumed")
    at_reading = jaxcov.Panel(OVERLAPPING, **NAMES, accept="entry_assumed").residualize("1")
    np.testing.assert_allclose(jaxcov.fit("sty", at_reading).params, accepted.params, rtol=1e-5)
    assert jaxcov.fit("sty", jaxcov.Panel(OVERLAPPING, **NAMES, experience="h")).converged
    panel.moments().save(tmp_path / "m.txt", suppress_below=20, omega=True)
    command = f"fit --moments {tmp_path}/m.txt --model sty"
    assert main(command.split()) == 2
    assert main(f"{command} --accept entry_assumed".split()) == 0


def test_gaps_at_random_are_no_late_entry():
    frame = made_up_frame(400, range(2000, 2008), (2000,), holes=0.3)
    assert jaxcov.fit("sty", jaxcov.Panel(frame, **NAMES)).converged


@pytest.mark.parametrize(
    ("model", "differences", "depends"),
    [
        ("sty", True, True),
        ("ar", False, False),
        ("ar-growth", False, True),
        ("permanent-transitory", False, True),
        ("permanent-transitory", True, False),
    ],
)
def test_which_fits_depend_on_entry(wagepan, model, differences, depends):
    moments = wagepan.moments(differences=differences)._set
    assert depends_on_entry(jaxcov.models.presets.PRESETS[model](), moments) == depends
