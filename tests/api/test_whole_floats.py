"""R has no integer literal, so every count takes 50.0. None may take 50.5."""

import inspect
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from public_names import ITEMS, RETURNED_CLASSES

import jaxcov
from jaxcov import JaxcovError, models
from jaxcov.boundary import public

pytestmark = pytest.mark.filterwarnings("ignore:.*far from linear:jaxcov.JaxcovWarning")
TRUE = {"var_alpha": 0.1, "rho": 0.8, "var_shock": 0.03, "var_transitory": 0.05}


def is_count(parameter):
    """By the words of its type, with the aliases for a date or a label."""
    words = set(re.findall(r"\w+", str(parameter.annotation)))
    return bool(words & {"int", "Period", "Date", "Labels"}) and "float" not in words


COUNTS = [
    (name, parameter.name)
    for name, item in ITEMS.items()
    if (inspect.isroutine(item) or name in (*jaxcov.__all__, *models.__all__))
    and callable(item)
    and name not in (*RETURNED_CLASSES, "JaxcovError", "JaxcovWarning")
    and not name.startswith("Cells.")  # only a component written in Python sees them
    for parameter in inspect.signature(item).parameters.values()
    if is_count(parameter)
]


@pytest.fixture(scope="module")
def calls(wagepan, wagepan_frame, tmp_path_factory):
    """The objects that methods need, and the other arguments of each call or of one count."""
    folder = tmp_path_factory.mktemp("counts")
    wagepan_frame.to_csv(long := folder / "long.csv", index=False)
    wide = wagepan_frame.pivot(index="nr", columns="year", values="lwage").add_prefix("y")
    wide.assign(cohort=1 + wide.index % 2).to_csv(folder / "wide.csv")
    result, moments = jaxcov.fit("sty", wagepan), wagepan.moments()
    owners = {
        "Facts": wagepan.describe(),
        "MarkovChain": (chain := result.markov_chain(5)),
        "Moments": moments,
        "Panel": wagepan,
        "Plots": result.plot,
        "Result": result,
        "Selection": jaxcov.Selection(wagepan_frame, id="nr", time="year"),
    }
    drawn = {"model": "sty", "params": TRUE, "people": 200, "periods": 5}
    prices = dict.fromkeys(range(1980, 1988), 100)
    arguments = {
        "MarkovChain.simulate": {"people": 10},
        "Moments.save": {"path": folder / "moments.csv"},
        "Panel.check_chain": {"chain": chain},
        "Panel.moments span": {"differences": True},
        "Panel.variance_break": {"at": 1984, "degree": 1},
        "Result.at_frequency": {"unit": "quarter"},
        "Result.distance_test": {"restrictions": "rho = 1"},
        "Result.overidentification": {"bootstrap": 99},
        "Selection": {"data": long, "id": "nr", "time": "year"},
        "Selection.deflate": {"column": "hours", "index": prices},
        "Selection.from_spells": {"data": long, "id": "nr", "start": "s", "end": "e", "wage": "w"},
        "Selection.keep_between": {"column": "hours", "low": 1, "index": prices},
        "Selection.top_code": {"column": "hours", "ceiling": 3000},
        "fit": {"model": "sty", "moments": wagepan, "method": "gibbs"},
        "fit periods": {"moments": None, "method": "smm", "targets": {"var": 0.3}},
        "fit simulated_people": {"method": "smm"},
        "gmmcovearn": {"data": folder / "wide.csv", "stub": "y", "yearn": 8},
        "gmmcovearn firstcohort": {"cohortn": 2},
        "macurdy_test": {"moments": wagepan.moments(differences=True)},
        "markov_chain": {"model": "sty", "params": TRUE, "ages": 5},
        "montecarlo": drawn | {"replicates": 2},
        # -7 is a date like any other, so these stop at the first stage.
        "montecarlo entries": {"controls": "absent"},
        "montecarlo first": {"controls": "absent"},
        "read_moments": {"path": long},
        "read_panel": {"path": long, "id": "nr", "time": "year", "y": "lwage"},
        "release": {"panel": wagepan, "folder": folder / "release", "employer": "educ"},
        "robustness": {"samples": wagepan, "models": "sty"},
        "simulate": drawn,
        "table": {"results": result},
    }
    return owners, arguments


def outcome(call, count, value):
    try:
        call(**{count: [value] if count in ("edges", "entries") else value})
    except JaxcovError as error:
        return str(error)
    return "accepted"


def test_the_counts_were_found():
    assert {("Result.bootstrap", "replicates"), ("Plots.fit", "cohorts")} < set(COUNTS)


@pytest.mark.parametrize(("name", "count"), COUNTS)
def test_a_whole_float_is_its_integer_and_a_fraction_is_refused(name, count, calls):
    owners, arguments = calls
    owner, _, method = name.partition(".")
    function = getattr(owners[owner], method) if method else ITEMS[name]
    call = partial(function, **arguments.get(name, {}) | arguments.get(f"{name} {count}", {}))
    # Out of range, so that nothing runs for long. A float that got through shows in the message.
    assert outcome(call, count, -7.0) == outcome(call, count, -7)
    # The thresholds of `select` may be any numbers. A linear fit has no `fitted_` facts, whatever
    # the count, so tests of the non-linear process check those.
    if name != "Moments.select" and ".fitted_" not in name:
        assert "50.5" in outcome(call, count, 50.5)


def test_floats_give_the_draws_that_integers_do(wagepan):
    result = jaxcov.fit("sty", wagepan)
    floats, integers = result.bootstrap(100.0, seed=3.0), result.bootstrap(100, seed=3)
    pd.testing.assert_frame_equal(floats.draws, integers.draws)


def test_counts_may_be_in_lists_arrays_and_mappings(wagepan):
    assert models.ByExperience(np.array([5.0, 15.0])).edges == (5, 15)
    assert models.ByRegime([1980.0, "1982Q3"]).contractions == ("1980", "1982Q3")
    chain = jaxcov.fit("sty", wagepan).markov_chain({"persistent": 5.0})
    assert chain.parts["persistent"].grid.shape[-1] == 5


def test_a_float_too_large_to_be_exact_is_refused():
    with pytest.raises(JaxcovError, match="degree must be a whole number"):
        models.Polynomial(1e17)


def test_a_type_for_checkers_only_does_not_hide_a_count():
    @public
    def call(count: "int | Absent", size: "int | float"):  # noqa: F821
        return count, size

    assert [type(each) for each in call(2.0, 2.0)] == [int, float]


def test_a_frozen_dataclass_takes_whole_floats():
    @public
    @dataclass(frozen=True, kw_only=True)
    class Settings:
        draws: int = 500
        step: float = 0.5

    settings = replace(Settings(step=2.0), draws=50.0)
    assert (type(settings.draws), type(settings.step)) == (int, float)
    assert list(inspect.signature(Settings).parameters) == ["draws", "step"]
