"""The faster ways through a large problem, each against the plain way."""

import functools

import jax
import numpy as np
import pytest
from designs import preset
from papers import fit_as_papers
from reference import made_up_frame

import jaxcov
from jaxcov.distance.estimate import pose
from jaxcov.distance.jacobian import Jacobian
from jaxcov.inference.identification import generic_point
from jaxcov.models import ByCohort, Permanent, Persistent, Transitory
from jaxcov.models.bands import Bands
from jaxcov.runtime import compiling

pytestmark = pytest.mark.expects("at_bound", "inadmissible", "small_cells")


@functools.cache
def panel(waves, step):
    frame = made_up_frame(600, range(2000 - waves, 2000), tuple(range(1950, 1985, step)))
    return jaxcov.Panel(frame, id="id", time="time", y="y", experience="h")


def plain_jacobian(model, moments, x):
    """By a lookup for each cell, and JAX's own `jacfwd`."""
    cell_map, kernel = moments._set.cell_map, pose(model, moments._set).bound.kernel
    with jax.enable_x64(True):
        both = jax.jit(jax.jacfwd(lambda at, k, c: (k.moments(at, c),) * 2, has_aux=True))
        slopes, fitted = both(x, kernel, cell_map)
    return np.asarray(fitted), np.asarray(slopes)


@pytest.mark.parametrize(
    ("name", "taken", "rho", "mixed"),
    [
        ("hoffmann", {"by": "entry"}, -0.6, False),
        ("guvenen", {"by": "time"}, 0.0, True),
        ("sty-ma", {"by": "time", "differences": True}, 0.9, True),
        ("hip", {"by": "experience"}, 1.0, False),
    ],
)
def test_matrix_products_give_the_sums_of_plain_lookups(name, taken, rho, mixed):
    moments = panel(20, 2).moments(**taken)
    problem = pose(preset(name), moments._set, "counts")
    distance, target = problem.solver.prediction, problem.target
    assert (distance.mixing is not None) == mixed
    x = generic_point(problem.bound, problem.variance)
    x[problem.bound.names.index("rho")] = rho
    fitted, slopes = plain_jacobian(preset(name), moments, x)
    slopes, residuals = slopes * target.root[:, None], (fitted - target.values) * target.root
    with jax.enable_x64(True):
        both = jax.jit(lambda d, t: (d.evaluate(x, t), d.evaluate_gradient(x, t)))
        whole, quick = both(distance, target)
    for found in (whole, quick):
        np.testing.assert_allclose(found.objective, residuals @ residuals, rtol=1e-11)
        np.testing.assert_allclose(found.gradient, residuals @ slopes, rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(whole.hessian, slopes.T @ slopes, rtol=1e-8, atol=1e-11)


def test_a_jacobian_in_blocks_is_the_whole_one():
    moments = panel(45, 1).moments(by="entry").select(max_lag=42)
    problem = pose(preset("hip"), moments._set, "counts")
    x, root = generic_point(problem.bound, problem.variance), problem.target.root
    jacobian = Jacobian(problem.solver.prediction, x)
    assert jacobian.block_size < len(moments)
    assert len(moments) % jacobian.block_size, "the last block should be short"
    jacobian.is_structured = False
    fitted, slopes = plain_jacobian(preset("hip"), moments, x)
    np.testing.assert_allclose(jacobian.whole(), slopes, rtol=1e-10, atol=1e-14)
    own, factor, gradient = jacobian.normal_equations(problem.target)
    weighted = slopes * root[:, None] ** 2
    np.testing.assert_allclose(own, fitted, rtol=1e-12)
    np.testing.assert_allclose(factor.T @ factor, slopes.T @ weighted, rtol=1e-9)
    np.testing.assert_allclose(gradient, (moments.values - fitted) @ weighted, rtol=1e-9)


def test_a_sample_of_the_moments_never_decides_that_rank_is_lost(monkeypatch):
    moments = panel(45, 1).moments(by="entry")
    # Each initial variance rests on a few of the moments, which a sample could miss.
    model = Permanent() + Persistent(initial=ByCohort()) + Transitory()
    monkeypatch.setattr(Bands, "of", lambda *_: None)
    assert jaxcov.check_identification(model, moments) == []
    without_variances = jaxcov.check_identification(model, moments.select(min_lag=1))
    assert without_variances == ["var_transitory"]


@pytest.mark.parametrize(("differences", "shortcut"), [(True, "sketch"), (False, "bands")])
def test_a_cheap_hessian_leads_to_the_exact_minimum(differences, shortcut):
    moments = panel(45, 1).moments(by="entry", differences=differences)
    estimate = fit_as_papers("hip", moments, weights="counts", se=None)._findings.refitter.estimate
    assert estimate.problem.solver.large
    assert getattr(estimate.problem.solver.prediction, shortcut) is not None
    fitted, slopes = plain_jacobian(preset("hip"), moments, estimate.x)
    root = estimate.problem.target.root
    open_ = (estimate.x > estimate.problem.bound.lower) & slopes.any(axis=0)
    residuals, basis = (
        (moments.values - fitted) * root,
        np.linalg.qr(slopes[:, open_] * root[:, None]).Q,
    )
    assert np.linalg.norm(residuals @ basis) < 3e-6 * np.linalg.norm(residuals)


LOADED = Permanent(growth=True, loadings="year") + Transitory(ma=1, loadings="year")
LOADED += Persistent(ma=True, initial=ByCohort(), loadings="year")


@pytest.mark.parametrize(
    ("model", "rho"),
    [("hoffmann", 0.0), (LOADED.restrict(tie={"lambda[1990]": "p[1990]"}, fix={"ma": 0.3}), -0.6)],
)
def test_the_normal_equations_from_the_structure_are_those_of_the_jacobian(model, rho):
    model = preset(model) if isinstance(model, str) else model
    moments = panel(20, 2).moments(by="entry").select(max_lag=15)
    problem = pose(model, moments._set, "counts")
    x, root = generic_point(problem.bound, problem.variance), problem.target.root
    x[problem.bound.names.index("rho")] = rho
    jacobian = Jacobian(problem.solver.prediction, x)
    assert jacobian.is_structured
    fitted, slopes = plain_jacobian(model, moments, x)
    own, _, gradient = jacobian.normal_equations(problem.target)
    weighted = slopes * root[:, None] ** 2
    np.testing.assert_allclose(own, fitted, rtol=1e-12)
    np.testing.assert_allclose(jacobian.gram(root), slopes.T @ weighted, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(
        gradient, (moments.values - fitted) @ weighted, rtol=1e-8, atol=1e-12
    )


@pytest.mark.parametrize(
    ("model", "taken"),
    [
        ("hip", {"by": "experience", "differences": True}),
        ("permanent-transitory-trend", {}),
        ("baker-solon", {"by": "entry"}),
        ("arma-growth-walk", {}),
    ],
)
def test_padding_changes_no_moment_and_no_slope(model, taken):
    moments = panel(20, 2).moments(**taken)
    problem = pose(preset(model), moments._set)
    distance, x = problem.solver.prediction, generic_point(problem.bound, problem.variance)
    assert distance.roomy.kernel.n_strata > distance.kernel.n_strata
    assert distance.roomy.kernel.n_periods > distance.kernel.n_periods
    found, expected = Jacobian(distance, x).at(None), plain_jacobian(preset(model), moments, x)
    for own, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, plain, rtol=1e-10, atol=1e-13)


def test_a_sample_of_a_similar_size_compiles_nothing():
    frame = made_up_frame(400, range(1989, 2000), tuple(range(1974, 1990)))

    def fit(rows):
        own = jaxcov.Panel(rows, id="id", time="time", y="y", experience="h")
        return len(jaxcov.fit("sty", own.moments(by="experience")).moments)

    first, programs = fit(frame), compiling._program.cache_info().misses
    assert fit(frame[frame.entry != 1974]) < first
    assert fit(frame[frame.time < 1999]) < first
    assert compiling._program.cache_info().misses == programs


@pytest.mark.slow
def test_a_reused_hessian_leads_to_the_exact_minimum_with_loadings():
    frame = made_up_frame(400, range(1960, 2000), tuple(range(1950, 1970, 4)))
    moments = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h").moments(by="entry")
    options = {"fix": {"phi": 1}, "weights": "counts", "se": None, "unconstrained": True}
    result = jaxcov.fit("guvenen", moments, **options)
    assert result._findings.refitter.estimate.problem.solver.large
    assert result.to_dict()["convergence"]["relative_gradient"] < 3e-6
