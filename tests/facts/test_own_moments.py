"""A user's moments, and targets in groups: their values, their standard errors and refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from drawn import panel, wages
from reference import made_up_frame

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.facts.simulated import TargetLayout
from jaxcov.facts.target_groups import Columns, Who
from jaxcov.facts.target_names import parsed
from jaxcov.facts.targets import panel_targets
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.views import redrawn
from jaxcov.runtime.precision import in_float64

NAMES = {"id": "id", "time": "time", "y": "y", "experience": "h", "cohort": "cohort"}
RICH = {"cluster": "household", "person_weight": "weight", "controls": "x"}
FRAME = made_up_frame(300)


def largest_fall(y, h):
    return jnp.nanmin(jnp.diff(y))


def young_squares(y, h):
    return jnp.where(h < 4, y**2, jnp.nan)


SMOOTH = ["cov(d(y)^2, lag(d(y))^2)", "mean(y^2 * lead(y, 2))[h=2-6]", "skew(d(y, 2))[cohort=a]"]
SMOOTH += ["corr(exp(y), lag(y))[t=2003-2005]", "var_change[2, t=2001]", "cov[1, h=3-8, cohort=b]"]
SMOOTH += ["var", "kurt(y - lag(y) / 2)", young_squares]
EVERY = [*SMOOTH, "mean(d(y) < -0.3)", ("fall[cohort=b]", largest_fall), "size_corr[1, t=2002]"]


def people_in(frame, controls=None, **options):
    data = jaxcov.Panel(frame, **NAMES, **options)
    return people_of(data.residualize(controls) if controls else data)


def targets_in(frame, targets, **options):
    return panel_targets(compute_moments(people_in(frame, **options)), targets, False)


def shifted(frame, periods, column="y"):
    """Each row's value so many periods later, by a merge on the calendar."""
    later = frame[["id", "time", column]].assign(time=frame.time - periods)
    return frame[["id", "time"]].merge(later, how="left")[column].to_numpy()


def test_values_are_those_of_a_long_table():
    rows = FRAME.assign(weight=FRAME.weight * (1 + 0.1 * (FRAME.time - 2000)))
    y, before, earlier, ahead = (shifted(rows, k) for k in (0, -1, -2, 2))

    def mean(values, among=True, weighted_at=0):
        keep = ~np.isnan(values) & among
        return np.average(values[keep], weights=shifted(rows, weighted_at, "weight")[keep])

    def cov(a, b):
        return mean(a * b) - mean(a + 0 * b) * mean(b + 0 * a)

    falls = pd.Series(y - before).groupby(rows.id).min()
    by_person = rows.groupby("id").agg({"weight": "mean", "cohort": "first"})
    counted = falls.notna() & (by_person.cohort == "b")
    expected = {
        "cov(d(y)^2, lag(d(y))^2)": cov((y - before) ** 2, (before - earlier) ** 2),
        "mean(y^2 * lead(y, 2))[h=2-6]": mean(y**2 * ahead, rows.h.between(2, 6), 2),
        "mean(abs(d(y)) > 0.2)[t=2004, cohort=a]": mean(
            (abs(y - before) > 0.2) + 0 * before, (rows.time == 2004) & (rows.cohort == "a")
        ),
        "mean(-d(y^2, 2) / 4)": mean((earlier**2 - y**2) / 4),
        "fall()[cohort=b]": np.average(falls[counted], weights=by_person.weight[counted]),
    }
    *texts, _ = expected
    data = jaxcov.Panel(rows, **NAMES, period_weight="weight")
    found = data.measure([*texts, ("fall[cohort=b]", largest_fall)]).set_index("fact")
    assert found["value"].to_dict() == pytest.approx(expected)
    assert found["n"]["fall()[cohort=b]"] == counted.sum()


@pytest.mark.parametrize(
    ("target", "rows"),
    [
        ("kelley_change[2, t=2003]", "time in (2003, 2005)"),
        ("rank_corr[1, t=2001-2002]", "2001 <= time <= 2003"),
        ("size_corr[1, t=2002, cohort=a]", "2002 <= time <= 2004 and cohort == 'a'"),
        ("window_permanent[t=2002-2006]", "2002 <= time <= 2006"),
        ("crow_change[1, cohort=b]", "cohort == 'b'"),
    ],
)
def test_a_fact_in_a_group_is_that_of_the_groups_own_rows(target, rows):
    whole = target.split(", ")[0] + "]" if ", " in target else target.split("[")[0]
    found = targets_in(FRAME, [target])
    expected = targets_in(FRAME.query(rows), [whole])
    assert found.names == [target]
    np.testing.assert_allclose(found.values, expected.values)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=0.2)


def test_products_across_variables_and_of_changes():
    frame = wages(gaps=0.1).rename(columns={"w": "log wage"})
    data = panel(frame, ["log wage", "h"])
    own = data.measure(["cov(`log wage`, lead(h))", "var(d(h))", "log wage*h:cov[1, t=2001]"])
    named = data.measure(
        ["log wage*h:cov[1]", "h:var_change[1]", "cov(`log wage`, lead(h))[t=2001]"]
    )
    pd.testing.assert_frame_equal(own.drop(columns="fact"), named.drop(columns="fact"))

    changes = frame.assign(h=frame.h - shifted(frame, -1, "h")).dropna(subset="h")
    of_changes = panel(changes, "h", already_differenced=True).measure("var(y)")
    assert of_changes["value"][0] == pytest.approx(own["value"][1])


def test_omega_is_the_derivative_by_each_clusters_weight():
    """That derivative runs through the first stage, and across all kinds of target."""
    frame = FRAME.assign(household=FRAME.household % 25)
    found = targets_in(frame, SMOOTH, **RICH)
    step = 1e-5
    psi = []
    for household in range(25):
        heavier = frame.assign(weight=frame.weight * (1 + step * (frame.household == household)))
        people = people_in(heavier, **RICH)
        psi.append((found.remeasured(people).values - found.values) / step)
    scale = np.outer(found.std_errors, found.std_errors)
    expected = np.transpose(psi) @ psi
    np.testing.assert_allclose(found.variance.omega() / scale, expected / scale, atol=2e-3)


def test_redrawn_people_give_the_targets_of_their_copies():
    counts = np.random.default_rng(0).poisson(size=150)
    copies = FRAME.loc[FRAME.index.repeat(counts[FRAME.household])]
    copies = copies.assign(id=10 * copies.id + copies.groupby(level=0).cumcount())
    targets = targets_in(FRAME, EVERY, **RICH)
    found = targets.remeasured(redrawn(targets.people, counts)).values
    np.testing.assert_allclose(found, targets_in(copies, EVERY, **RICH).values, rtol=1e-8)


@in_float64
def test_a_kernel_takes_the_same_targets():
    targets = targets_in(FRAME, EVERY, **RICH)
    data = targets.people
    who = Who(data.entry, data.cohort)
    layout = TargetLayout(targets.facts, Columns.of(data.outline), who, data.weight)
    np.testing.assert_allclose(jax.jit(TargetLayout.values)(layout, data.y), targets.values)


def test_a_name_reads_back_as_the_same_target():
    texts = ["mean( d(y)^2 )[ t=1984Q1-1985Q4 , h=3 ]", "w:var[cohort=a, b [c]]", "cov[2,t=1984]"]
    targets = parsed(texts)
    assert list(map(str, targets)) == [
        "mean( d(y)^2 )[h=3-3, t=1984Q1-1985Q4]",
        "w:var[cohort=a, b [c]]",
        "cov[2, t=1984]",
    ]
    assert parsed(map(str, targets)) == targets


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["mean(__import__('os'))"], "Could not read"),
        (["mean(y.real)"], "Could not read"),
        (["mean(y) + mean(y^2)"], "Could not read"),
        (["median(y)"], "no kind of moment 'median'"),
        (["cov(y)"], "two formulas"),
        (["mean(2)"], "no variable"),
        (["mean(wage^2)"], "no variable 'wage'"),
        (["mean(lag(y, -1))"], "whole number of periods"),
        (["mean(" + "d(" * 30 + "y" + ")" * 31], "over 200 values"),
        (["mean(" + "y+" * 300 + "y)"], "500 characters"),
        (["mean(y * lag(y, 20))"], "cannot produce"),
        (["mean(log(y))"], "finite"),
        (["var(y)[t=1950]"], "cannot produce"),
        (["var[t=1950]"], "cannot produce"),
        (["var[t=2001Q2]"], "not a year"),
        (["var(y)[year=2001]"], "group of the target"),
        (["var[cohort=c]"], "no cohort 'c'"),
        (["no_earnings[t=2001]"], "whole histories"),
        (["var(d(y))", "var(y - lag(y))"], "twice"),
        ([lambda y, h: y], "needs a name"),
        ([("f", lambda y, h: np.sort(y))], "must be a JAX function"),
        ([("f", lambda y: y)], "must be a JAX function"),
        ([("f", largest_fall), ("f", young_squares)], "twice"),
        (["f()"], "Give that function again"),
    ],
)
def test_refusals(targets, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        targets_in(FRAME, targets)


def test_a_group_with_nobody_in_its_dates_is_refused():
    data = jaxcov.Panel(FRAME, id="id", time="time", y="y", experience="h")
    with pytest.raises(jaxcov.JaxcovError, match=r"cannot produce the target var\[t=2000, coh"):
        data.measure(["var", "var[t=2000, cohort=2002]"])


def test_censored_values_are_refused():
    data = jaxcov.Panel(FRAME.assign(top=0.6), **NAMES, ceiling="top")
    with pytest.raises(jaxcov.JaxcovError, match="censored values"):
        data.measure("mean(y^3)")


def test_a_function_is_told_by_what_it_computes():
    power = [2]

    def powers(y, h):
        return y ** power[0]

    data = jaxcov.Panel(FRAME, **NAMES)
    squares = data.measure(powers)["value"][0]
    power[0] = 4
    assert [squares, data.measure(powers)["value"][0]] == pytest.approx(
        [(FRAME.y**2).mean(), (FRAME.y**4).mean()]
    )
