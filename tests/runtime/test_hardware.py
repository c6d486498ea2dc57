"""What a machine with a GPU may lack: statistics of its memory, and all but numerical packages."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxcov.runtime.hardware import Hardware
from jaxcov.runtime.memory import GB

NOT_NUMERICAL = """
    arviz_stats backports.zstd charset_normalizer cyclopts diskcache filelock formulaic jinja2
    matplotlib msgspec narwhals platformdirs pyreadstat python_calamine rdata rich tabulate xopen
"""
FIT = f"""
import sys
sys.modules.update(dict.fromkeys({NOT_NUMERICAL.split()}))
import gpu, jaxcov
jaxcov.montecarlo
panel = jaxcov.simulate("sty", gpu.TRUTH, people=200, periods=5)
print(len(jaxcov.fit("sty", panel, se=None).bootstrap(3).draws))
"""


@pytest.mark.parametrize("statistics", [None, {}])
def test_a_card_that_does_not_tell_its_memory_is_small_or_has_the_budget(statistics, monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    monkeypatch.delenv("JAXCOV_MEMORY_GB", raising=False)
    assert Hardware.of(card).card_bytes == 8 * GB
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "20")
    assert Hardware.of(card).card_bytes == 20 * GB


@pytest.mark.slow
def test_a_fit_needs_only_the_numerical_packages():
    benchmarks = Path(__file__).parents[2] / "benchmarks"
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", FIT], cwd=benchmarks, env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["3"], done.stderr
    assert done.stderr.count("That costs only time") == 1
