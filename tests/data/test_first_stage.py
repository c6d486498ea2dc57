import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError, Panel
from jaxcov.tables.reading.formats import read_table
from jaxcov.tables.safe_formulas import require_safe_formula

DATA = read_table("example:wagepan").reset_index(drop=True)


def panel(frame=DATA, **options):
    return Panel(frame, id="nr", time="year", y="lwage", **options)


def residuals(columns, frame=DATA, weight=1.0):
    x, root = np.column_stack(columns).astype(float), np.sqrt(np.ones(len(frame)) * weight)
    y = frame["lwage"].to_numpy()
    return y - x @ np.linalg.lstsq(x * np.c_[root], y * root)[0]


def test_weighted_coefficients_by_year_match_dense_least_squares():
    frame = DATA.assign(w=1 + DATA["nr"] % 5)
    fitted = panel(frame, person_weight="w").residualize("C(YEAR) * educ + np.log(hours)")
    years = pd.get_dummies(DATA["year"]).to_numpy()
    expected = residuals(
        [years, years * np.c_[DATA["educ"]], np.log(DATA["hours"])], weight=frame["w"]
    )
    np.testing.assert_allclose(fitted.to_frame()["y"], expected, atol=1e-11)
    stage = fitted._histories.first_stage
    np.testing.assert_allclose(
        DATA["lwage"] - stage.design @ stage.coefficients, expected, atol=1e-11
    )


def test_a_cubic_in_the_raw_year_is_accurate_and_leaves_a_usable_design():
    fitted = panel().residualize("year + I(year**2) + I(year**3)")
    expected = residuals([np.vander(DATA["year"] - 1983.5, 4)])
    np.testing.assert_allclose(fitted.to_frame()["y"], expected, atol=1e-7)
    design = fitted._histories.first_stage.design.toarray()
    assert np.linalg.cond(design / np.linalg.norm(design, axis=0)) < 1e5


def test_collinear_columns_are_named_and_change_nothing():
    fitted = panel().residualize("year + educ + I(year - 1980 + 0.1 * educ) + I(0 * hours)")
    expected = residuals([np.ones(len(DATA)), DATA["year"] - 1980, DATA["educ"]])
    np.testing.assert_allclose(fitted.to_frame()["y"], expected, atol=1e-10)
    assert fitted._histories.first_stage.columns == ("Intercept", "year", "educ")
    assert "I(0 * hours)" in fitted.notices[-1].message


def test_hundreds_of_nested_dummies_stay_sparse():
    frame = DATA.assign(county=DATA["nr"] % 300, state=DATA["nr"] % 30)
    fitted = panel(frame).residualize("C(state) + C(county)")
    means = frame.groupby("county")["lwage"].transform("mean")
    np.testing.assert_allclose(fitted.to_frame()["y"], frame["lwage"] - means, atol=1e-10)
    design = fitted._histories.first_stage.design
    assert design.shape[1] == frame["county"].nunique()
    assert design.nnz <= 3 * len(frame)
    assert fitted.notices[-1].message.endswith("29 collinear columns, of C(county).")


def test_rows_with_missing_controls_are_counted():
    frame = DATA.assign(hours=DATA["hours"].mask(DATA.index < 10, 9999))
    fitted = panel(frame, missing="hours=9999", cohort="nr").residualize("hours")
    kept = DATA[10:]
    np.testing.assert_allclose(
        fitted.to_frame()["y"], residuals([np.ones(len(kept)), kept["hours"]], kept)
    )
    assert "10 rows with a missing control ('hours'), and with them 1 person" in repr(fitted)
    assert len(fitted._histories.cohort_labels) == fitted.n_people == 544


@pytest.mark.parametrize(
    "formula", ["exp + kind", "lwage ~ `my exp` + C(black)", "I(exp * 2) + I(kind == 'b')"]
)
def test_awkward_names_and_text_columns(formula):
    frame = DATA.assign(
        exp=DATA["exper"], kind=np.where(DATA["black"], "b", "a"), **{"my exp": DATA["exper"]}
    )
    expected = residuals([np.ones(len(DATA)), DATA["exper"], DATA["black"]])
    np.testing.assert_allclose(
        panel(frame).residualize(formula).to_frame()["y"], expected, atol=1e-10
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("edcu", "Did you mean 'educ'"),
        ("educ +* (", "can't be used"),
        ("nothing(educ)", "can't be used"),
        ("hours ~ educ", "earnings column is 'lwage'"),
        ("np.log(black)", "infinite or undefined"),
        ("C(nr):C(hours)", "limit is 5,000"),
        ("lwage", "same for everyone in 1980"),
        ("dirty", "'twelve' in row 1"),
        ("0", "no controls"),
        ("", "must be a formula"),
    ],
)
def test_refusals(formula, message):
    frame = DATA.assign(dirty=["twelve", *DATA["educ"][1:]])
    with pytest.raises(JaxcovError, match=message):
        panel(frame).residualize(formula)


def test_a_second_regression_is_refused():
    with pytest.raises(JaxcovError, match="already net of 'educ'"):
        panel().residualize("educ").residualize("hours")


@pytest.mark.parametrize(
    "formula",
    [
        "C(year) * (educ + I(exper**2 / 100)) - 1",
        "poly(exper, 3, raw=True) + bs(hours, df=4) + np.sqrt(`hours`) + {educ >= 12}",
        "(educ + exper)**2",
    ],
)
def test_ordinary_formulas_pass_the_allow_list_and_run(formula):
    require_safe_formula(formula)
    assert panel().residualize(formula).n_people == 545


@pytest.mark.parametrize(
    "formula",
    [
        "I(print(1))",
        "{open('notes.txt')}",
        "np.load('notes.npy')",
        "I(educ.to_csv('notes.csv'))",
        "I(educ.__class__)",
        "I([x for x in educ])",
        "I((lambda: 1)())",
        "C(educ, print(1))",
        "I(np)",
        "I(educ + 9**9**9)",
        "I('a' * 1000)",
        "poly(educ, degree=1000000)",
        "I('`' + educ + '`')",
    ],
)
def test_a_formula_from_a_file_can_only_compute_columns(formula):
    with pytest.raises(JaxcovError, match="not allowed"):
        require_safe_formula(formula)


@pytest.mark.parametrize(
    "formula",
    [
        "exper + exper**2",
        "exper^2",
        "exper*exper",
        "exper:exper",
        "C(year)*exper*exper",
        "exper:(educ + exper)",
        "(exper + 1)**3",
        "C(year) + exper**2/100",
        "np.log(hours)**2",
        "(educ:exper)**2",
        "exper**0.5",
    ],
)
def test_a_power_that_would_mean_the_plain_control_is_refused(formula):
    with pytest.raises(JaxcovError, match=r"inside I\(\.\.\.\), as in I\("):
        panel().residualize(formula)


def test_a_power_of_a_sum_still_gives_interactions():
    educ, exper = DATA["educ"], DATA["exper"]
    expected = residuals([np.ones(len(DATA)), educ, exper, educ * exper])
    fitted = panel().residualize("(educ + exper)**2")
    np.testing.assert_allclose(fitted.to_frame()["y"], expected, atol=1e-10)


@pytest.mark.parametrize(
    "formula",
    [
        "C(np.floor(np.sqrt(exper - 1)))",
        "C(np.floor(np.log(exper)))",
        "bs(np.sqrt(exper - 1), df=4)",
        "cr(np.log(exper), df=4)",
        "I(np.sqrt(exper - 1) > 2)",
        "C(np.sqrt(exper - 1).astype('int'))",
    ],
)
def test_a_value_that_is_undefined_inside_a_term_is_refused(formula):
    with pytest.raises(JaxcovError, match=r"holds np.*exper.*, which is infinite or undefined"):
        panel().residualize(formula)


def test_an_undefined_value_that_a_choice_avoids_is_allowed():
    fitted = panel().residualize("C(np.where(exper > 0, np.log(exper) > 1, False))")
    expected = residuals([np.ones(len(DATA)), DATA["exper"] >= 3])
    np.testing.assert_allclose(fitted.to_frame()["y"], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(a+b+c+d+e+f+g+h)**9", "50,000 products"),
        ("(a+b)**999999999999", "50,000 products"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "up to 10 controls"),
        ("poly(exper, degree=4000)", "spline is 100"),
        ("C(year):bs(hours, 40 * 100)", "spline is 100"),
        ("center(cr(hours, df=10**6))", "spline is 100"),
        ("poly(exper, 99):poly(hours, 99)", "limit is 5,000"),
        ("C(nr + 0):C(hours + 0)", "limit is 5,000"),
    ],
)
def test_a_formula_past_a_limit_is_refused_before_it_is_built(formula, message):
    with pytest.raises(JaxcovError, match=message):
        panel().residualize(formula)


def test_a_design_beyond_the_memory_budget_is_refused(monkeypatch):
    whole = panel()
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "0.01")
    with pytest.raises(JaxcovError, match=r"memory budget.*Use fewer controls"):
        whole.residualize("poly(hours, 30):poly(exper, 10)")
