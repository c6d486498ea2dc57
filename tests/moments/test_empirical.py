import numpy as np
import pytest
from reference import finite_differences, made_up_frame, moments_and_influence, pairs

import jaxcov

FRAME = made_up_frame(90, [2000, 2001, 2002, 2004, 2005])


def panel(frame=FRAME, **columns):
    return jaxcov.Panel(frame, id="id", time="time", y="y", experience="h", **columns)


def test_default_moments_equal_pandas_cov():
    expected = FRAME.pivot(index="id", columns="time", values="y").cov().to_numpy()
    moments = panel(FRAME.assign(y=FRAME.y + 1e4), accept="not_logged").moments()
    np.testing.assert_allclose(moments.values, expected[np.triu_indices(5)], rtol=1e-9)
    assert moments.to_frame().lag.tolist()[:5] == [0, 1, 2, 4, 5]


@pytest.mark.parametrize("by", ["time", "experience", "entry"])
@pytest.mark.parametrize("differences", [False, True])
@pytest.mark.parametrize(("weighted", "raw"), [(False, False), (True, False), (True, True)])
def test_moments_and_omega_match_their_definitions(by, differences, weighted, raw):
    moments = panel(
        cohort="cohort", cluster="household", person_weight="weight" if weighted else None
    ).moments(by=by, differences=differences, raw_products=raw, min_count=9)
    values, counts, psi = moments_and_influence(
        pairs(FRAME, by, differences, True), weighted, raw, 9
    )
    by_household = psi.groupby(psi.index // 2).sum().to_numpy()
    np.testing.assert_allclose(moments.values, values, atol=1e-14)
    np.testing.assert_array_equal(moments.to_frame().n, counts)
    np.testing.assert_allclose(moments.omega(), by_household.T @ by_household, atol=1e-15)
    np.testing.assert_allclose(
        moments._set.variance.variances(), np.diag(moments.omega()), atol=1e-15
    )


@pytest.mark.parametrize(("by", "differences"), [("time", False), ("experience", True)])
def test_influence_with_a_first_stage_is_the_derivative_by_a_persons_weight(by, differences):
    frame = FRAME[FRAME.id < 30]

    def moments(log_weights):
        weighted = frame.assign(weight=frame.weight * np.exp(log_weights)[frame.id])
        net = panel(weighted, person_weight="weight").residualize("x + C(time)")
        return net.moments(by=by, differences=differences, min_count=4)

    numeric = finite_differences(lambda w: moments(w)._set.variance.centres.product, np.zeros(30))
    at_zero = moments(np.zeros(30))
    np.testing.assert_allclose(
        at_zero._set.variance.scores(np.eye(len(at_zero))), numeric.T, atol=1e-9
    )
    np.testing.assert_allclose(at_zero.omega(), numeric @ numeric.T, atol=1e-10)


def test_lags_and_selection_keep_a_subset_with_its_omega():
    everything = panel().moments()
    table = everything.to_frame()
    wanted = (table.lag.between(1, 3) & (table.s > 2000)).to_numpy()
    for subset in (
        everything.select(wanted),
        panel().moments(min_lag=1, max_lag=3).select(lambda moments: moments.s > 2000),
    ):
        np.testing.assert_array_equal(subset.values, everything.values[wanted])
        np.testing.assert_allclose(subset.omega(), everything.omega()[np.ix_(wanted, wanted)])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_count": 1}, "at least 2"),
        ({"min_count": 1000}, "fewer than 1000 people"),
        ({"min_lag": 9}, "no moments"),
        ({"min_lag": 2, "max_lag": 1}, "max_lag"),
        ({"by": "age"}, "experience"),
    ],
)
def test_impossible_options_are_refused(options, cause):
    with pytest.raises(jaxcov.JaxcovError, match=cause):
        panel().moments(**options)
