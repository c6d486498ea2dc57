"""Targets as users save them."""

import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov.cli import main
from jaxcov.cli.options import ReadingFlags
from jaxcov.facts.target_files import read_targets
from jaxcov.report.tables.plain import csv_text


@pytest.mark.parametrize("header", ["std_error", "Std Error", "Std. Err.", "SE", "standard error"])
def test_the_errors_are_found_under_any_usual_name(header):
    table = pd.DataFrame({"Fact": ["var", "cov[1]"], "Value": [0.3, 0.2], header: [0.01, 0.02]})
    np.testing.assert_allclose(read_targets(table, False).std_errors, [0.01, 0.02])


def test_the_decimal_mark_is_the_one_given(tmp_path):
    (path := tmp_path / "t.csv").write_text("fact;value\nvar;1,250\nkurt_change[1];9,125\n")
    with pytest.raises(jaxcov.JaxcovError, match="decimal mark"):
        read_targets(path, False)
    table = ReadingFlags(decimal=",").targets(str(path))
    assert read_targets(table, False).values.tolist() == [1.25, 9.125]
    assert main(f"fit --targets {path} --decimal , --model sty --method smm".split()) == 2


def test_describes_own_table_serves(wagepan, tmp_path):
    table = wagepan.describe(1).tidy()
    (tmp_path / "facts.csv").write_text(csv_text(table))
    targets = read_targets(tmp_path / "facts.csv", False)
    expected = table.set_index("fact").drop(["retention", "no_earnings"])
    assert [str(fact) for fact in targets.facts] == list(expected.index)
    np.testing.assert_allclose(targets.std_errors, expected["std_error"])
    with pytest.raises(jaxcov.JaxcovError, match="facts by time"):
        read_targets(wagepan.describe(1, by="time").tidy(), False)


@pytest.mark.expects("no_standard_errors")
def test_pooled_facts_need_the_panels_length_unless_it_cannot_matter():
    def fit(targets, **options):
        model = jaxcov.models.permanent_transitory(ma=0)
        return jaxcov.fit(model, method="smm", targets=targets, simulated_people=20_000, **options)

    changes = {"var_change[1]": 0.12, "var_change[3]": 0.16}
    # Over 21 years the mean age is 10, so the variance is 0.1 + 10 x 0.02 + 0.05.
    with pytest.raises(jaxcov.JaxcovError, match=r"pool all ages.*periods="):
        fit(changes | {"var": 0.35})
    assert fit(changes | {"var": 0.35}, periods=21).params["var_alpha"] == pytest.approx(
        0.1, abs=0.012
    )
    alone = fit(changes, fix={"var_alpha": 0.1})
    assert alone.params["var_walk"] == pytest.approx(0.02, rel=0.1)
