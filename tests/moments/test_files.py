import io

import jax
import numpy as np
import pandas as pd
import pytest
from papers import fit_as_papers
from reference import made_up_frame

import jaxcov
from jaxcov import JaxcovError

pytestmark = pytest.mark.expects(
    "at_bound",
    "far_from_normal",
    "few_groups",
    "no_standard_errors",
    "one_group_only",
    "small_cells",
    "suppressed",
)


def register(jitter=0.0):
    frame = made_up_frame(200, range(2000, 2006), tuple(range(1985, 2002)))
    frame["h"] = frame.h + jitter * np.random.default_rng(0).random(len(frame))
    frame["cohort"] = frame.cohort.map({"a": '=1+1, "a"', "b": "[b]"})
    return jaxcov.Panel(frame, id="id", time="time", y="y", experience="h", cohort="cohort")


def section(path, name):
    text = path.read_text().split(f"\n[{name}]\n")[1].split("\n[")[0]
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("model", "jitter", "options"),
    [("ar-walk", 0.9, {}), ("sty", 0, {"by": "experience"}), ("sty", 0, {"differences": True})],
)
@pytest.mark.slow
def test_a_fit_outside_equals_the_fit_inside_under_the_same_suppression(
    tmp_path, model, jitter, options
):
    moments, path = register(jitter).moments(**options), tmp_path / "moments.txt"
    moments.save(path, suppress_below=12)
    inside, outside = (
        jaxcov.fit(model, moments.suppress(12)),
        jaxcov.fit(model, jaxcov.read_moments(path)),
    )
    pd.testing.assert_series_equal(outside.params, inside.params, rtol=1e-6)
    table, shares = section(path, "moments"), section(path, "shares")
    assert table.n.min() >= 12
    assert shares.n.min() >= 12
    # No small group can be found by subtraction.
    assert shares.groupby("moment").n.sum().tolist() == table.n.tolist()


def test_merging_small_rows_keeps_values_and_experience_averages_exact(tmp_path):
    moments = register(0.9).moments()
    moments.save(tmp_path / "m.txt")
    function, coarse = (
        jaxcov.models.ar_growth().moment_function(m)
        for m in (moments, jaxcov.read_moments(tmp_path / "m.txt").suppress(25))
    )
    point = np.linspace(0.5, 1, len(function.names))
    np.testing.assert_allclose(jax.jit(coarse)(point), jax.jit(function)(point), rtol=1e-5)


def test_omega_in_the_file_gives_the_sandwich_of_the_panel(wagepan, tmp_path):
    wagepan.moments().save(tmp_path / "m.txt", omega=True)
    outside, inside = (
        fit_as_papers("sty", m) for m in (jaxcov.read_moments(tmp_path / "m.txt"), wagepan)
    )
    pd.testing.assert_frame_equal(outside.tidy(), inside.tidy())
    assert outside.overidentification(method="newey").statistic == pytest.approx(70.313, rel=1e-5)


def test_only_a_suppressed_file_says_that_it_is_for_release(wagepan, tmp_path):
    def first_line(moments, **options):
        moments.save(tmp_path / "m.txt", **options)
        return (tmp_path / "m.txt").read_text().partition("\n")[0]

    assert "NOT FOR RELEASE" in first_line(wagepan.moments())
    plain = jaxcov.read_moments(tmp_path / "m.txt")
    assert "NOT FOR RELEASE" in first_line(plain, suppress_below=20)
    assert first_line(wagepan.moments(), suppress_below=20, omega=True) == "# jaxcov moments"
    by_person = jaxcov.read_moments(tmp_path / "m.txt", omega=wagepan.moments().omega())
    assert "NOT FOR RELEASE" in first_line(by_person, omega=True)


def test_an_old_suppressed_file_with_omega_by_person_says_to_withdraw_it(wagepan, tmp_path):
    wagepan.moments().save(path := tmp_path / "m.txt", omega=True)
    path.write_text(
        path.read_text().replace("suppressed_below: 2", "suppressed_below: 20\nprotected: true")
    )
    with pytest.warns(jaxcov.JaxcovWarning, match="Withdraw it"):
        jaxcov.fit("sty", jaxcov.read_moments(path))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace("format: 1", "format: 99"), "newer"),
        (lambda text: text.replace("\n0,1980,1981,", "\n#"), "damaged"),
        (lambda text: text.replace('by: "time"', "by: time"), "damaged"),
    ],
)
def test_a_damaged_file_is_refused(wagepan, tmp_path, damage, cause):
    path = tmp_path / "m.txt"
    wagepan.moments().save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(JaxcovError, match=cause):
        jaxcov.read_moments(path)


def test_a_file_that_passed_through_windows_reads_the_same(wagepan, tmp_path):
    path = tmp_path / "m.txt"
    wagepan.moments().save(path)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    np.testing.assert_array_equal(jaxcov.read_moments(path).values, wagepan.moments().values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_file_with_a_data_centres_stamp_reads_the_same(wagepan, tmp_path, encoding):
    path = tmp_path / "m.txt"
    wagepan.moments().save(path)
    stamp = "Freigegeben: Prüfung 4711\n[cleared]\n"
    path.write_text(f"{stamp}{path.read_text()}Ende der Prüfung\n", encoding=encoding)
    np.testing.assert_array_equal(jaxcov.read_moments(path).values, wagepan.moments().values)


def test_a_table_from_elsewhere_may_be_in_any_order_with_its_omega(wagepan):
    moments, order = wagepan.moments(), np.random.default_rng(0).permutation(36)
    table, omega = moments.to_frame().iloc[order], moments.omega()[np.ix_(order, order)]
    outside = fit_as_papers("sty", jaxcov.read_moments(table, omega=omega), weights="diagonal")
    pd.testing.assert_frame_equal(
        outside.tidy(), fit_as_papers("sty", moments, weights="diagonal").tidy()
    )
    with pytest.raises(JaxcovError, match="36 moments"):
        jaxcov.read_moments(table, omega=np.eye(35))
    with pytest.raises(JaxcovError, match="not a covariance"):
        jaxcov.read_moments(table, omega=-omega)


def test_one_matrix_gets_estimates_and_says_why_it_has_no_errors(wagepan):
    result = jaxcov.fit(
        "sty", jaxcov.read_moments(wagepan.moments().to_frame()[["s", "t", "value"]])
    )
    assert result.params["rho"] == pytest.approx(0.6160248, rel=1e-5)
    assert result.std_errors.isna().all()
    assert [warning.code for warning in result.warnings] == ["no_standard_errors"]
    for weights, cause in (("counts", "column n"), ("diagonal", "omega=")):
        with pytest.raises(JaxcovError, match=cause):
            jaxcov.fit("sty", result.moments, weights=weights)
