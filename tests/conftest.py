"""Settings and data that all tests share."""

import gc
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

import jaxcov

# Tests run side by side on small matrices, where BLAS's threads only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the tests' time, so they keep a cache, apart from the user's own.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".cache")
jaxcov.configure(cache=True)  # whatever JAXCOV_CACHE says
# Tracing makes millions of objects. At the default of 700, looking for garbage takes 8% of a run.
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# These compile the most. `make test` leaves them to `make test-slow`, to stay under ten minutes.
THOROUGH = {
    "data": ["surveys"],
    "inference": [
        "constraints",
        "decomposition",
        "derived",
        "large_panels",
        "questions",
        "quick_intervals",
        "remedies",
        "shortcuts",
    ],
    "models": ["covariates", "expressions"],
    "report": ["figures"],
    "runtime": ["cache", "user_code"],
    "simulation": ["correction", "own_fits", "smm_inference", "study", "target_files"],
    "variables": ["methods_of_several", "models_of_several", "panels_of_several", "relatives"],
}


def pytest_itemcollected(item):
    if item.path.stem.removeprefix("test_") in THOROUGH.get(item.path.parent.name, ()):
        item.add_marker("thorough")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Our warnings are errors, but for those whose codes a test, or its module, `expects`."""
    expected = {code for mark in item.iter_markers("expects") for code in mark.args}
    show = warnings.showwarning

    def check(warning, *place):
        if not isinstance(warning, jaxcov.JaxcovWarning):
            show(warning, *place)
        elif warning.code not in expected:
            pytest.fail(f"Unexpected warning {warning.code}: {warning}")

    with warnings.catch_warnings():
        if expected:
            warnings.simplefilter("always", jaxcov.JaxcovWarning)
            warnings.showwarning = check
        return (yield)


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(scope="session")
def wagepan_frame():
    import pandas as pd

    return pd.read_csv(Path(jaxcov.__file__).parent / "datasets" / "wagepan.csv")


@pytest.fixture(scope="session")
def wagepan():
    return jaxcov.read_panel("example:wagepan")
