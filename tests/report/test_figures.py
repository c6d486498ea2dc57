import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxcov
from jaxcov.report.figures.canvas import years
from jaxcov.report.figures.decomposition import plot_decomposition
from jaxcov.report.figures.distributions import plot_study
from jaxcov.report.figures.moments import moment_table, pool_cohorts
from jaxcov.report.parameters import families


def heights(axes):
    return [np.asarray(line.get_ydata(), float) for line in axes.lines]


def has_line(axes, values):
    return any(len(y) == len(values) and np.allclose(y, values) for y in heights(axes))


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def band(axes, x):
    """The ends of the first band at `x`."""
    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    at = corners[np.isclose(corners[:, 0], x), 1]
    return at.min(), at.max()


@pytest.fixture(scope="module")
def covariances(wagepan_frame):
    return wagepan_frame.pivot(index="nr", columns="year", values="lwage").cov().to_numpy()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *(
            (name, ())
            for name in ("decomposition", "life_cycle", "lag_profiles", "fit", "residuals")
        ),
        ("draws", ("rho",)),
        ("objective", ("rho", [0.5, 0.7])),
    ],
)
def test_each_figure_draws_on_the_axes_given(resampled, name, arguments):
    pyplot.close("all")
    figure, (other, ax) = pyplot.subplots(1, 2)
    assert getattr(resampled.plot, name)(*arguments, ax=ax) is figure
    assert ax.has_data()
    assert not other.has_data()
    assert pyplot.get_fignums() == [figure.number]


def test_the_decomposition_shows_the_data_and_parts_that_add_up(sty, covariances):
    (axes,) = sty.plot.decomposition().axes
    data, total, *parts = heights(axes)
    np.testing.assert_allclose(data, np.diag(covariances))
    np.testing.assert_allclose(sum(parts), total)
    np.testing.assert_allclose(parts[0], sty.params["var_alpha"])
    np.testing.assert_allclose(band(axes, 1983), sty.conf_int().loc["var_alpha"], rtol=1e-4)
    assert len({(line.get_linestyle(), line.get_marker()) for line in axes.lines}) == 5
    np.testing.assert_allclose(sum(heights(sty.plot.decomposition(shares=True).axes[0])), 1)


def test_profiles_show_diagonals_and_rows_of_the_covariance_matrix(sty, covariances):
    (axes,) = sty.plot.life_cycle([0, 3]).axes
    assert has_line(axes, np.diag(covariances))
    assert has_line(axes, np.diag(covariances, 3))
    (axes,) = sty.plot.lag_profiles(1982).axes
    assert has_line(axes, covariances[2, 2:])
    assert has_line(axes, sty.fitted_moments().query("s == 1982")["fitted"])


def test_the_heat_map_puts_each_residual_at_its_dates(sty, covariances):
    cells = sty.plot.residuals().axes[0].collections[0].get_array()
    fitted = sty.fitted_moments().set_index(["s", "t"])["fitted"]
    assert cells[5, 1] == pytest.approx(covariances[1, 5] - fitted[1981, 1985])
    assert cells.count() == 36


def test_loadings_start_at_their_normalisation(ar):
    axes = ar.plot.loadings("p").axes[0]
    np.testing.assert_allclose(heights(axes)[0], [1, *ar.params.filter(regex=r"^p\[")])
    assert band(axes, 1980) == (1, 1)
    np.testing.assert_allclose(band(axes, 1984), ar.conf_int().loc["p[1984]"])


def test_variance_profiles_agree_with_the_delta_method(labelled):
    found = {f.name: f for f in families(labelled._findings, "variance", 0.9)}
    assert [f.along for f in found.values()] == ["cohort", "experience", "time"]
    expected = labelled.delta_method(lambda p: p["var_shock"] + 5 * p["var_shock[h^1]"], level=0.9)
    np.testing.assert_allclose(
        found["var_shock"].table.loc[5], expected.iloc[0][["estimate", "lower", "upper"]]
    )
    tied = found["var_transitory"].table
    np.testing.assert_allclose(tied.loc["1987"], tied.loc["1986"])
    assert len(labelled.plot.variances().axes) == 3


def test_histograms_hold_every_draw(resampled):
    figure = resampled.plot.draws()
    assert [axes.get_title() for axes in figure.axes] == list(resampled.params.index)
    for axes in figure.axes:
        hidden = sum(int(text.get_text().split()[0]) for text in axes.texts)
        assert axes.patches[0].get_data().values.sum() + hidden == len(resampled.draws)


def test_the_profile_is_the_objective_of_fits_that_fix_the_parameter(sty, wagepan, quiet_fit):
    values = [0.3, sty.params["rho"], 0.95]
    drawn = heights(sty.plot.objective("rho", values).axes[0])[0]
    fixed = [quiet_fit("sty", wagepan, fix={"rho": value}).objective for value in values]
    np.testing.assert_allclose(drawn, fixed, rtol=1e-7)
    around = heights(sty.plot.objective("var_alpha").axes[0])[0]
    assert around.min() == pytest.approx(sty.objective)


def test_labels_stay_text(labelled, awkward_labels):
    figure = labelled.plot.decomposition()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")  # as maths, \bad would not parse
    assert r">$5_a^b$ &amp; 50% \bad{#~}<" in svg.getvalue()
    overlaid = labelled.plot.life_cycle(ax=Figure().subplots())
    assert "_first" in texts(overlaid)
    assert len(labelled.plot.residuals(cohorts=awkward_labels[:2]).axes) == 3


def test_pooling_weights_cohorts_by_their_people(labelled):
    pooled = pool_cohorts(
        moment_table(labelled._findings.moments, labelled._findings.fitted)
    ).set_index(["s", "t"])
    own = labelled.fitted_moments().query("s == 1981 and t == 1984")
    for column in ("actual", "fitted"):
        assert pooled[column][1981, 1984] == pytest.approx(
            np.average(own[column], weights=own["n"])
        )


@pytest.mark.parametrize(("cohorts", "panels"), [(30, 30), (60, 1)])
def test_many_cohorts_are_all_drawn(sty, cohorts, panels):
    table = pd.concat([sty.decomposition().assign(group=1930 + i) for i in range(cohorts)])
    figure = plot_decomposition(table)
    assert len(figure.axes) == panels
    assert (
        sum(
            line.get_color() == "black" and line.get_linestyle() == "-"
            for axes in figure.axes
            for line in axes.lines
        )
        == cohorts
    )


def test_quarters_and_months_lie_within_their_years():
    assert years(["1984Q1", "1984Q4", "1984M7", 1985]).tolist() == [1984, 1984.75, 1984.5, 1985]


def test_a_loaded_result_draws_the_same(ar, tmp_path):
    ar.save(tmp_path / "fit.json")
    loaded = jaxcov.load_result(tmp_path / "fit.json")
    for name in ("decomposition", "loadings", "life_cycle"):
        first, second = (heights(getattr(each.plot, name)().axes[0]) for each in (ar, loaded))
        np.testing.assert_allclose(np.concatenate(first), np.concatenate(second))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda plot: plot.life_cycle([9]), "no moment at lag '9'"),
        (lambda plot: plot.lag_profiles(1970), "no moment at period '1970'"),
        (lambda plot: plot.decomposition(cohorts="old"), "no cohort 'old'"),
        (lambda plot: plot.decomposition(level=95), "between 0 and 1"),
        (lambda plot: plot.fit(ax=Figure()), "one matplotlib Axes"),
        (lambda plot: plot.loadings(), "no loadings"),
        (lambda plot: plot.variances(), "only constant variances"),
        (lambda plot: plot.draws(), "bootstrap"),
        (lambda plot: plot.objective("roh"), "Did you mean 'rho'"),
        (lambda plot: plot.objective("var_alpha", [-1, 0]), "within its bounds"),
    ],
)
def test_bad_requests_are_refused(sty, draw, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        draw(sty.plot)


def test_a_study_draws_each_case_and_counts_its_failures():
    estimates = np.linspace(0.5, 0.7, 20)
    case = {"truth": "sty", "fit": "sty", "method": "md", "weights": "identity", "true": 0.6}
    rows = pd.DataFrame({**case, "parameter": "rho", "replicate": range(20), "estimate": estimates})
    status = np.where(rows["replicate"] < 2, "ran off", "converged")
    draws = pd.concat(
        [rows.assign(people=50, status=status), rows.assign(people=5000, status="converged")]
    )
    figure = plot_study(draws, ["truth", "people", "fit", "method", "weights"])
    assert [patch.get_data().values.sum() for patch in figure.axes[0].patches] == [18, 20]
    assert figure.axes[0].lines[0].get_xdata()[0] == 0.6
    assert {"50 people; 2 failed", "5,000 people"} <= set(texts(figure))


def test_a_posterior_is_drawn_from_all_its_chains(sty):
    chains = np.random.default_rng(0).normal(0.5, 0.1, (4, 2, 50))
    findings = replace(
        sty._findings,
        posterior=dict(zip(sty.params.index, chains, strict=True)),
        details={"mixture": []},
    )
    (axes,) = jaxcov.Result(findings).plot.draws("rho").axes
    assert axes.patches[0].get_data().values.sum() == 100
    ends = [line.get_xdata()[0] for line in axes.lines[1:]]
    np.testing.assert_allclose(ends, np.quantile(chains[1], [0.025, 0.975]))
