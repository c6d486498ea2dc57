import gc
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxcov.runtime import compiling


def test_kernels_run_where_the_compiler_does_not_know_our_options(monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE", "off")
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_option_that_does_not_exist": True})
    assert compiling.kernel(lambda x, n: x * n)(np.ones(2), 3).tolist() == [3, 3]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_kernel_that_is_dropped_frees_its_code(monkeypatch):
    """Or a long-lived process would reach the system's limit on memory maps, and crash."""

    def maps_of_code():
        gc.collect()
        return Path("/proc/self/maps").read_text().count(" r-xp 00000000 00:00 0")

    monkeypatch.setenv("JAXCOV_CACHE", "off")
    double = compiling.kernel(lambda x: 2 * x)
    compiling.forget()
    before = maps_of_code()
    for size in range(1, 11):
        double(np.ones(size))
    assert maps_of_code() >= before + 10
    compiling.forget()
    assert maps_of_code() <= before
