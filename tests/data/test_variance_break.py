import numpy as np
import pandas as pd
import pytest

from jaxcov import JaxcovError, Panel

YEARS = np.arange(1975, 1995)


def simulated(seed, jump=0.0, people=600):
    rng = np.random.default_rng(seed)
    entry = rng.choice([1970, 1975, 1978, 1987], people)[:, None]
    variance = 0.1 + 0.002 * np.maximum(YEARS - entry, 0) + jump * (YEARS >= 1984)
    y = rng.normal(0, 0.3, (people, 1)) + rng.normal(0, np.sqrt(variance))
    frame = {"id": np.arange(people).repeat(20), "year": np.tile(YEARS, people), "y": y.ravel()}
    return pd.DataFrame({**frame, "h": (YEARS - entry).ravel()}).query("h >= 0")


def panel(frame, **options):
    return Panel(frame, id="id", time="year", y="y", experience="h", **options)


def test_it_is_the_regression_of_incumbents_variances():
    frame = simulated(0, 0.05)
    early = frame[frame.groupby("id")["year"].transform("min") < 1984]
    variances = early.groupby("year")["y"].var()
    x = np.column_stack([YEARS >= 1984, np.vander((YEARS - 1985) / 10, 7)])
    coefficients, (squares,), *_ = np.linalg.lstsq(x, variances)
    test = panel(frame).variance_break(1984)
    assert test.estimate == pytest.approx(coefficients[0])
    assert test.regression_std_error**2 == pytest.approx(
        squares / 12 * np.linalg.inv(x.T @ x)[0, 0]
    )
    assert test.r_squared == pytest.approx(1 - squares / (19 * variances.var()))
    assert test.n_people == early["id"].nunique()


@pytest.mark.parametrize("by", ["time", "entry"])
@pytest.mark.slow
def test_size_and_power(by):
    tests = [panel(simulated(seed)).variance_break(1984, by=by, degree=3) for seed in range(200)]
    assert 0.02 <= np.mean([test.p_value < 0.05 for test in tests]) <= 0.09
    broken = panel(simulated(0, 0.1, 5000)).variance_break(1984, by=by)
    assert broken.p_value < 1e-6
    assert broken.estimate == pytest.approx(0.1, abs=3 * broken.std_error)


def test_copies_within_a_cluster_add_no_precision():
    frame = simulated(0).assign(home=lambda f: f["id"])
    doubled = panel(pd.concat([frame, frame.assign(id=frame["id"] + 1000)]), cluster="home")
    single = panel(frame).variance_break(1984).std_error
    assert doubled.variance_break(1984).std_error == pytest.approx(single, rel=0.01)


@pytest.mark.parametrize(
    ("at", "degree", "message"), [(2020, 6, "within the panel"), (1984, 19, "lower degree")]
)
def test_refusals(at, degree, message):
    with pytest.raises(JaxcovError, match=message):
        panel(simulated(0)).variance_break(at, degree=degree)
