"""The facts that a fit matches: of several variables, on redrawn people, and inside a kernel."""

import jax
import numpy as np
import pandas as pd
import pytest
from drawn import panel, wages

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.facts.simulated import FactLayout, simulated_facts
from jaxcov.facts.targets import panel_targets, target_values
from jaxcov.moments.views import redrawn
from jaxcov.runtime.precision import in_float64

FRAME = wages(gaps=0.1).assign(home=lambda f: f.id // 4, wt=lambda f: 1 + f.id % 3)
NAMES = ["h:var", "w:cov[2]", "w:var_change[1, h=0-1]", "h:crow_change[1]", "w:rank_corr[1]"]


def people(frame=FRAME, controls="x"):
    data = panel(frame, cluster="home", person_weight="wt")
    return people_of(data.residualize(controls) if controls else data)


def test_each_variable_has_the_usual_targets_that_it_has_alone():
    both, _ = panel_targets(people(), None, False)
    hours = panel(FRAME, "h", cluster="home", person_weight="wt").residualize("x")
    alone, _ = panel_targets(people_of(hours), None, False)
    assert both.names == [f"{variable}:{name}" for variable in "wh" for name in alone.names]
    own = slice(len(alone.names), None)
    np.testing.assert_allclose(both.values[own], alone.values)
    np.testing.assert_allclose(both.cov[own, own], alone.cov, atol=1e-12)
    assert both.n[own].tolist() == alone.n.tolist()


def test_omega_spans_the_variables():
    targets, _ = panel_targets(people(controls=None), ["h:mean", "w:mean"], False)
    weight = FRAME[["h", "w"]].notna().mul(FRAME.wt, axis=0)
    shares = weight / weight.sum()
    means = (shares * FRAME[["h", "w"]]).sum()
    psi = (shares * (FRAME[["h", "w"]] - means)).groupby(FRAME.home).sum()
    np.testing.assert_allclose(targets.values, means)
    np.testing.assert_allclose(targets.cov, psi.T @ psi)
    gap = np.array([[1.0], [-1.0]])
    np.testing.assert_allclose(targets.sampling.covariance_of(gap), ((psi.h - psi.w) ** 2).sum())


def test_a_usual_target_that_is_left_out_leaves_the_variance_too():
    targets, lacking = panel_targets(people_of(panel(wages(), "w")), None, True)
    assert "no_earnings_again" in lacking
    np.testing.assert_allclose(targets.sampling.omega(), targets.cov, atol=1e-15)


def test_redrawn_people_give_the_targets_of_their_copies():
    counts = np.random.default_rng(0).poisson(size=100)
    copies = FRAME.loc[FRAME.index.repeat(counts[FRAME.home])]
    copies = copies.assign(id=10 * copies.id + copies.groupby(level=0).cumcount())
    expected, _ = panel_targets(people(pd.DataFrame(copies)), NAMES, False)
    found = target_values(redrawn(people(), counts), expected.facts)
    np.testing.assert_allclose(found, expected.values, rtol=1e-8)


@in_float64
def test_a_kernel_takes_the_same_targets():
    data = people()
    targets, _ = panel_targets(data, NAMES, False)
    waves = np.unique(data.waves)
    weight = np.tile(data.weight, (len(waves), 1))
    experience = waves[:, None] - data.entry
    layout = FactLayout(targets.facts, tuple(waves.tolist()), experience, weight, ("w", "h"))
    found = jax.jit(simulated_facts)(layout, data.y)
    np.testing.assert_allclose(found[:3], targets.values[:3], rtol=1e-9)
    np.testing.assert_allclose(found[3:], targets.values[3:], rtol=5e-3)  # these come from bins


@pytest.mark.parametrize(
    ("variables", "names", "message"),
    [
        ("wh", ["var"], "as in w:var"),
        ("wh", ["hours:var"], "hours"),
        ("w", ["var", "w: var"], "twice"),
    ],
)
def test_a_target_must_name_one_of_the_variables(variables, names, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        panel_targets(people_of(panel(FRAME, variables)), names, False)
