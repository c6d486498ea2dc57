import json

import numpy as np
import pandas as pd
import pytest
from papers import fit_as_papers
from reference import made_up_frame

import jaxcov
from jaxcov import JaxcovError

pytestmark = pytest.mark.expects("at_bound", "far_from_normal")


@pytest.fixture(scope="module")
def frame():
    frame = made_up_frame(200, range(2000, 2005), tuple(range(1960, 2000)))
    return frame.assign(id=frame.id + 7_654_000, cohort=frame.cohort.replace("b", "b<i>&"))


@pytest.fixture(scope="module")
def result(frame):
    panel = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h", cohort="cohort")
    model = jaxcov.models.sty() + jaxcov.models.Permanent(
        name="own", variance=False, walk=True, loadings="cohort"
    )
    return jaxcov.fit(model, panel.residualize("x"), fix={"own.var_walk": 1e-4}).bootstrap(20)


def test_a_saved_result_loads_whole_and_holds_no_microdata(result, frame, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = jaxcov.load_result(tmp_path / "result.json")
    assert loaded.to_dict() == result.to_dict()
    assert str(loaded) == str(result)
    for part in ("tidy", "fitted_moments", "decomposition"):
        pd.testing.assert_frame_equal(getattr(loaded, part)(), getattr(result, part)())
    pd.testing.assert_frame_equal(loaded.draws, result.draws)
    tests = [each.wald_test("rho = 0.5", method="percentile") for each in (loaded, result)]
    assert tests[0] == tests[1]
    assert loaded.model.components == result.model.components
    text = (tmp_path / "result.json").read_text()
    assert not any(f"{person}," in text for person in frame.id.unique()[:50])
    assert loaded.moments._set.pools.people.min() >= 2
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(text)
    with pytest.raises(JaxcovError, match="loaded result"):
        loaded.bootstrap(10)


@pytest.mark.parametrize(
    ("text", "cause"), [("{", "not valid JSON"), ("[]", "not a whole"), ('{"format": 3}', "newer")]
)
def test_a_file_that_is_no_result_is_refused(tmp_path, text, cause):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(JaxcovError, match=cause):
        jaxcov.load_result(tmp_path / "r.json")


def test_the_summary_says_what_was_fitted_and_labels_stay_text(result):
    text = " ".join(str(result).split())
    for words in (
        "a fixed effect; an AR(1) from entry",
        "200 people",
        "30 covariances",
        "net of x",
        "starts reached",
    ):
        assert words in text
    assert "own.cp[b&lt;i&gt;&amp;]" in result._repr_html_()


def test_walds_intervals_and_p_values_are_normal_without_a_bootstrap(wagepan):
    from scipy.stats import norm

    result = fit_as_papers("sty", wagepan)
    expected = norm.interval(0.9, result.params, result.std_errors)
    np.testing.assert_allclose(result.conf_int(level=0.9).T, expected)
    np.testing.assert_allclose(result.pvalues, 2 * norm.sf(result.params / result.std_errors))
    assert not hasattr(result, "bse")
    with pytest.raises(JaxcovError, match="between 0 and 1"):
        result.conf_int(level=95)
    with pytest.raises(AttributeError):
        result.params = None
