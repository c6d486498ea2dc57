"""The one way from sums to standard errors, against derivatives taken by plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from drawn import long, panel

from jaxcov.api.panel import people_of
from jaxcov.moments.covariances import PeopleBlock
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.panel_variance import measure
from jaxcov.moments.passes import add_all
from jaxcov.moments.simulated import CovarianceLayout
from jaxcov.moments.smooth import SmoothStatistic
from jaxcov.runtime.precision import in_float64


class ThirdMoment(SmoothStatistic):
    """The third central moment of y, over all waves."""

    def terms(self, block):
        weight = block.seen * block.cell_weights
        powers = block.y ** np.arange(4)[:, None, None]
        return (weight * powers).sum(axis=-1)

    def from_totals(self, totals):
        _, m1, m2, m3 = totals / totals[0]
        return (m3 - 3 * m1 * m2 + 2 * m1**3)[None]


def survey(people=900, periods=4):
    """The control moves the variance too, so the third moment moves with its coefficient."""
    random = np.random.default_rng(0)
    x = random.uniform(0, 2, (people, periods))
    home = random.permutation(people) // 3
    shock = random.uniform(-1, 1, x.shape) + random.uniform(-1, 1, people // 3)[home, None]
    y = x + x**2 * shock / 4
    c = y / 2 + random.normal(size=x.shape) / 3
    y[random.uniform(size=x.shape) < 0.1] = np.nan
    frame = long(y=y, c=c, x=x, wt=random.uniform(1, 3, x.shape)).dropna()
    experience = frame.time - 2000 + frame.id % 3
    return frame.assign(home=home[frame.id], copies=1 + frame.id % 4, h=experience)


FRAME = survey()


def third_moment(weight, first_stage=True):
    y = FRAME.y.to_numpy()
    if first_stage:
        y = y - np.polyval(np.polyfit(FRAME.x, y, 1, w=np.sqrt(weight)), FRAME.x.to_numpy())
    return np.average((y - np.average(y, weights=weight)) ** 3, weights=weight)


def test_a_new_statistic_has_the_jackknifes_standard_error():
    data = panel(FRAME, "y", cluster="home", period_weight="wt").residualize("x")
    (value,), _, variance = measure(people_of(data), ThirdMoment())
    weight = FRAME.wt.to_numpy()
    homes = [(FRAME.home == home).to_numpy() for home in np.unique(FRAME.home)]
    assert value == pytest.approx(third_moment(weight))

    left_out = np.array([third_moment(weight * ~home) for home in homes])
    assert variance.variances()[0] == pytest.approx((len(homes) - 1) * left_out.var(), rel=0.04)
    nudged = np.array([third_moment(weight * (1 + 1e-6 * home)) for home in homes])
    exact = np.sum(((nudged - third_moment(weight)) / 1e-6) ** 2)
    for found in (variance.variances(), variance.omega(), variance.covariance_of(np.eye(1))):
        assert found.item() == pytest.approx(exact, rel=1e-4)
    assert variance.own_variances()[0] != pytest.approx(exact, rel=0.2)


@in_float64
def test_a_new_statistic_runs_in_a_kernel():
    @jax.jit
    def value(y):
        block = PeopleBlock.of(PeopleBlock(y, None, None, None), 0.0, jnp)
        return ThirdMoment().finish(ThirdMoment().sums(block))[0]

    y = FRAME.pivot(index="id", columns="time", values="y").to_numpy()
    assert float(value(y)) == pytest.approx(third_moment(np.ones(len(FRAME)), first_stage=False))


def test_covariances_are_a_statistic_like_any_other():
    people = people_of(panel(FRAME, "y", experience="h"))
    statistic = compute_moments(people).influence.statistic
    read = statistic.reader(people)
    sums = add_all(statistic.sums(read(block)) for block in statistic.split(people))
    expected = FRAME.pivot(index="id", columns="time", values="y").cov().to_numpy()
    np.testing.assert_allclose(statistic.finish(sums), expected[np.triu_indices(4)])


@pytest.mark.parametrize(
    ("names", "weights", "options"),
    [
        ("y", {}, {"by": "experience"}),
        ("yc", {"period_weight": "wt"}, {"differences": True}),
        ("y", {"person_weight": "copies"}, {"by": "entry", "differences": 2}),
    ],
)
@in_float64
def test_a_kernel_takes_the_same_covariances_of_shuffled_and_padded_rows(names, weights, options):
    people = people_of(panel(FRAME, names, experience="h", **weights))
    moments = compute_moments(people, **options)
    rows = np.random.default_rng(0).permutation(len(people.y) + 20) % len(people.y)
    stratum = moments.sample.strata.of_people(people)[rows]
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(rows, return_index=True)[1]] = False
    weight = people.weight[rows] if weights else None
    layout = CovarianceLayout.of(moments, people.waves, np.where(repeated, -1, stratum), weight)
    found = jax.jit(CovarianceLayout.values)(layout, people.y[rows])
    np.testing.assert_allclose(found, moments.values, rtol=1e-9)
