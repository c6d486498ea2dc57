import numpy as np
import pytest

from jaxcov import JaxcovError, Panel, read_panel
from jaxcov.doubts import CODES
from jaxcov.people.continuity import succession
from jaxcov.tables.blocks import worded
from jaxcov.tables.reading.formats import read_table

DATA = read_table("example:wagepan").reset_index(drop=True)
FIRST_PEOPLE = DATA.index < 16
NOISE = np.random.default_rng(0).normal(0, 0.4, len(DATA))


def warnings(frame, controls="1", **options):
    """Each refusal's code and words. Once accepted, it is a warning."""

    def read(accept):
        panel = Panel(frame, id="nr", time="year", y="lwage", accept=accept, **options)
        return [notice.code for notice in panel.residualize(controls).notices if notice.warning]

    doubts = []
    for code in set(codes := read(CODES)) - {"irregular_experience"}:
        with pytest.raises(JaxcovError, match=f'accept="{code}"') as refusal:
            read(set(CODES) - {code})
        doubts += [(code, str(refusal.value))] * codes.count(code)
    return doubts


@pytest.mark.parametrize(
    ("column", "code"),
    [("educ", 99), ("educ", -1), ("black", -9), ("hours", 9999), ("exper", -7)],
)
def test_a_code_in_a_control(column, code):
    frame = DATA.assign(x=DATA[column].mask(FIRST_PEOPLE, code))
    [(name, message)] = warnings(frame, "x")
    assert name == "survey_codes"
    assert f"in 16 rows: {code}." in message
    assert warnings(frame, "x", missing=f"x={code}") == []
    assert warnings(frame, "C(x)") == []


@pytest.mark.parametrize(("column", "role"), [("exper", "experience"), ("educ", "person_weight")])
def test_a_code_in_experience_or_a_weight_is_reported_once(column, role):
    frame = DATA.assign(x=DATA[column].mask(FIRST_PEOPLE, 99))
    found = [text for code, text in warnings(frame, "x", **{role: "x"}) if code == "survey_codes"]
    assert len(found) == 1
    assert 'missing="x=99"' in found[0]


@pytest.mark.parametrize(
    "x",
    [
        "black",
        "2 * black - 1",
        "black - hisp",
        "educ - 12",
        "exper",
        "exper + 82",
        "hours",
        "hours - 2000",
        "hours * black / 7",
        "2 * (year - 1984)",
        "year - 1987",
        "year - 1883",
        "nr % 100",
    ],
)
def test_ordinary_controls_raise_no_alarm(x):
    assert warnings(DATA.assign(x=DATA.eval(x)), "x") == []


@pytest.mark.parametrize("decimals", [1, 2, 4, 12])
def test_a_heap_at_zero_is_told_from_rounding(decimals):
    y = NOISE.round(decimals)
    assert warnings(DATA.assign(lwage=y)) == []
    [(name, message)] = warnings(DATA.assign(lwage=np.where(DATA.index % 3, y, 0)))
    assert name == "survey_codes"
    assert 'missing="lwage=0"' in message


def test_experience_that_looks_like_age():
    frame = DATA.assign(age=DATA["exper"] + DATA["educ"] + 6)
    assert [code for code, _ in warnings(frame, experience="age")] == ["experience_like_age"]
    assert warnings(frame, experience="age", entry_age=0) == []
    assert warnings(frame, experience="exper") == []


def test_a_condition_on_experience_does_not_make_it_look_like_age():
    panel = read_panel("example:wagepan", experience="exper", where="exper >= 15")
    assert panel.n_observations == (DATA["exper"] >= 15).sum()


@pytest.mark.parametrize(("code", "rows"), [(999_999, 1), (99_999, 40), (9_999_998, 5)])
def test_the_log_of_a_code(code, rows):
    annual = (DATA["lwage"] + np.log(DATA["hours"])).round(4)
    assert warnings(DATA.assign(lwage=annual)) == []
    frame = DATA.assign(lwage=annual.mask(DATA.index < rows, round(np.log(code), 4)))
    [(name, message)] = warnings(frame)
    assert name == "survey_codes"
    assert f"{np.log(code):.4f}" in message


def test_a_heap_at_a_round_salary_is_no_code():
    pay = np.random.default_rng(0).lognormal(11, 0.6, len(DATA))
    rounded = np.where(np.arange(len(pay)) % 2, pay, np.maximum((pay / 10_000).round(), 1) * 10_000)
    assert (rounded == 100_000).sum() > 50
    assert warnings(DATA.assign(lwage=np.log(rounded))) == []


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("rows", [1, 5])
def test_an_exact_million_is_told_from_the_code_below_it(precision, rows):
    pay = (np.random.default_rng(0).lognormal(10.5, 0.5, len(DATA)) + 500).round(-2)

    def doubts(top):
        logs = np.log(np.where(DATA.index < rows, top, pay)).astype(precision)
        return [code for code, _ in warnings(DATA.assign(lwage=logs))]

    assert doubts(1_000_000) == []
    assert doubts(999_999) == ["survey_codes"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_infinite_values_are_passed_over_in_the_check_for_changes():
    changes = np.diff(NOISE.reshape(-1, 8))
    changes[0, :3] = np.inf, -np.inf, np.inf
    assert [doubt.code for doubt in worded([succession(changes, "y", False)])] == ["like_changes"]


@pytest.mark.parametrize(("shift", "value"), [(0, 12.5), (8, 731), (8, 52_000), (0, -44)])
def test_one_value_that_is_no_log_is_quoted_only_in_the_refusal(shift, value):
    frame = DATA.assign(lwage=(DATA["lwage"] + shift).mask(DATA.index == 9, value))
    [(name, message)] = warnings(frame)
    assert (name, f"It is {value}," in message) == ("stray_value", True)
    accepted = Panel(frame, id="nr", time="year", y="lwage", accept="stray_value")
    assert str(value) not in str(accepted)


def test_a_top_earner_is_no_stray_value():
    annual = (DATA["lwage"] + 9).mask(DATA.index == 9, np.log(2e9))
    assert warnings(DATA.assign(lwage=annual)) == []


def test_changes_for_levels_and_levels_for_changes():
    changes = DATA.assign(lwage=DATA.groupby("nr")["lwage"].diff())
    assert [code for code, _ in warnings(changes)] == ["like_changes"]
    assert warnings(changes, already_differenced=True) == []
    assert [code for code, _ in warnings(DATA, already_differenced=True)] == ["like_levels"]


def test_an_unknown_code_to_accept_is_refused():
    with pytest.raises(JaxcovError, match="Did you mean 'survey_codes'"):
        read_panel("example:wagepan", accept="survey_code")
