"""The facts that a fit matches: of several variables, on redrawn people, and inside a kernel."""

import jax
import numpy as np
import pandas as pd
import pytest
from drawn import panel, wages

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.facts.simulated import FactLayout
from jaxcov.facts.targets import panel_targets
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.views import redrawn
from jaxcov.runtime.precision import in_float64

FRAME = wages(gaps=0.1).assign(home=lambda f: f.id // 4, wt=lambda f: 1 + f.id % 3)
NAMES = ["h:var", "w:cov[2]", "w:var_change[1, h=0-1]", "h:crow_change[1]", "w:rank_corr[1]"]
NAMES.insert(0, "h*w:cov[1]")


def people(frame=FRAME, controls="x"):
    data = panel(frame, cluster="home", person_weight="wt")
    return people_of(data.residualize(controls) if controls else data)


def targets_in(people, names, with_gaps=False):
    return panel_targets(compute_moments(people), names, with_gaps)


def test_each_variable_has_the_usual_targets_that_it_has_alone():
    both = targets_in(people(), None)
    hours = panel(FRAME, "h", cluster="home", person_weight="wt").residualize("x")
    alone = targets_in(people_of(hours), None)
    of_one = [name for name in both.names if "*" not in name]
    assert of_one == [f"{variable}:{name}" for variable in "wh" for name in alone.names]
    assert {"w*h:cov[0]", "w*h:cov[1]", "h*w:cov[1]"} < set(both.names)
    own = slice(len(alone), 2 * len(alone))
    np.testing.assert_allclose(both.values[own], alone.values)
    np.testing.assert_allclose(both.variance.omega()[own, own], alone.variance.omega(), atol=1e-12)
    assert both.n[own].tolist() == alone.n.tolist()


def test_omega_spans_the_variables():
    targets = targets_in(people(controls=None), ["h:mean", "w:mean"])
    weight = FRAME[["h", "w"]].notna().mul(FRAME.wt, axis=0)
    shares = weight / weight.sum()
    means = (shares * FRAME[["h", "w"]]).sum()
    psi = (shares * (FRAME[["h", "w"]] - means)).groupby(FRAME.home).sum()
    np.testing.assert_allclose(targets.values, means)
    np.testing.assert_allclose(targets.variance.omega(), psi.T @ psi)
    gap = np.array([[1.0], [-1.0]])
    np.testing.assert_allclose(targets.variance.covariance_of(gap), ((psi.h - psi.w) ** 2).sum())


def test_a_covariance_between_variables_pools_the_dates():
    targets = targets_in(people(controls=None), ["h*w:cov[1]", "w * h: cov[0]"])
    later = FRAME.assign(time=FRAME.time - 1)[["id", "time", "w"]]
    lagged = FRAME.drop(columns="w").merge(later)
    for value, rows in zip(targets.values, (lagged, FRAME), strict=True):
        rows = rows.dropna(subset=["h", "w"])
        assert value == pytest.approx(np.cov(rows.h, rows.w, aweights=rows.wt, ddof=0)[0, 1])


def test_a_usual_target_that_is_left_out_leaves_the_variance_too():
    data = people_of(panel(wages(), "w"))
    targets = targets_in(data, None, with_gaps=True)
    assert "no_earnings_again" in targets.notices[-1].message
    named = targets_in(data, targets.names)
    np.testing.assert_allclose(targets.variance.omega(), named.variance.omega(), atol=1e-15)


def test_redrawn_people_give_the_targets_of_their_copies():
    counts = np.random.default_rng(0).poisson(size=100)
    copies = FRAME.loc[FRAME.index.repeat(counts[FRAME.home])]
    copies = copies.assign(id=10 * copies.id + copies.groupby(level=0).cumcount())
    expected = targets_in(people(pd.DataFrame(copies)), NAMES)
    found = targets_in(people(), NAMES).remeasured(redrawn(people(), counts)).values
    np.testing.assert_allclose(found, expected.values, rtol=1e-8)


@in_float64
def test_a_kernel_takes_the_same_targets():
    data = people()
    targets = targets_in(data, NAMES)
    waves = np.unique(data.waves)
    weight = np.tile(data.weight, (len(waves), 1))
    experience = waves[:, None] - data.entry
    layout = FactLayout(targets.facts, tuple(waves.tolist()), experience, weight, ("w", "h"))
    found = jax.jit(FactLayout.values)(layout, data.y)
    np.testing.assert_allclose(found[:4], targets.values[:4], rtol=1e-9)
    np.testing.assert_allclose(found[4:], targets.values[4:], rtol=5e-3)  # these come from bins


@pytest.mark.parametrize(
    ("variables", "names", "message"),
    [
        ("wh", ["var"], "as in w:var"),
        ("wh", ["hours:var"], "hours"),
        ("wh", ["w*h:var"], r"only cov\[k\]"),
        ("w", ["var", "w: var"], "twice"),
    ],
)
def test_a_target_must_name_one_of_the_variables(variables, names, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        targets_in(people_of(panel(FRAME, variables)), names)
