"""Compares a study's replicate with a fit to the same panel."""

import numpy as np
import pytest


def assert_equals_fit(found, result, replicate, **case):
    def own(table):
        return table[(table[[*case, "replicate"]] == [*case.values(), replicate]).all(axis=1)]

    rows = own(found.draws).set_index("parameter")
    expected = result.tidy().query("note != 'fixed'")
    assert list(rows.index) == list(expected.index)
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(rows[column], expected[column], rtol=2e-4, atol=1e-7)
    assert list(rows["at_bound"]) == list(expected["note"] == "at bound")
    for test, p_value in own(found.pvalues)[["test", "p_value"]].to_numpy():
        single = result.overidentification() if "=" not in test else result.wald_test(test)
        assert p_value == pytest.approx(single.p_value, abs=1e-4)
