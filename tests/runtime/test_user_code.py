"""What runs is the user's code as it is now, whatever was compiled or stored before."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov.models import Permanent, Persistent, Transitory
from jaxcov.runtime import cache, checkpoint

pytestmark = pytest.mark.expects("far_from_normal", "bootstrap_disagrees")
SETTINGS = {"scale": 1.0, "table": np.ones(40)}


class Noise(jaxcov.Component):
    def parameters(self, cells):
        return [jaxcov.Parameter("var_noise", variance=True)]

    def covariance(self, params, cells):
        factor = SETTINGS["scale"] * jnp.asarray(SETTINGS["table"])[cells.lag]
        return factor * params["var_noise"] * (cells.lag == 0)


class Lognormal(Noise):
    def simulate(self, params, key, h, parts):
        shock = (jnp.exp(jax.random.normal(key, h.shape)) - np.e**0.5) / (np.e**2 - np.e) ** 0.5
        return jnp.sqrt(SETTINGS["scale"] * params["var_noise"]) * shock


@pytest.mark.parametrize(("name", "value"), [("scale", 2.0), ("table", np.full(40, 2.0))])
def test_a_second_fit_sees_a_changed_global(wagepan, monkeypatch, name, value):
    first = jaxcov.fit(Permanent() + Noise(), wagepan).params["var_noise"]
    monkeypatch.setitem(SETTINGS, name, value)
    assert jaxcov.fit(Permanent() + Noise(), wagepan).params["var_noise"] == pytest.approx(
        first / 2
    )


def test_work_that_began_under_other_code_is_refused(wagepan, monkeypatch):
    result = jaxcov.fit(Permanent() + Noise(), wagepan.moments(max_lag=2))
    monkeypatch.setitem(SETTINGS, "scale", 3.0)
    with pytest.raises(jaxcov.JaxcovError, match="no longer computes"):
        result.decomposition()


SCRIPT = """
import jax, jaxcov
class Own(jaxcov.Component):
    def parameters(self, cells):
        return [jaxcov.Parameter("size", start=1.0)]
    def simulate(self, params, key, h, parts):
        return {} * params["size"] * jax.random.normal(key, h.shape)
print(jaxcov.simulate(Own(), dict(size=1), people=50, periods=3).to_frame().y.std())
"""


def test_an_edit_reaches_a_new_process(tmp_path):
    def spread(factor):
        environment = os.environ | {"JAXCOV_CACHE": str(tmp_path)}
        command = [sys.executable, "-c", SCRIPT.format(factor)]
        return float(
            subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        )

    before = spread(1.0)
    assert any(tmp_path.iterdir())
    assert spread(3.0) == pytest.approx(3 * before)


def bootstrap(panel, folder):
    return jaxcov.fit(Permanent() + Noise(), panel).bootstrap(6, checkpoint=folder).draws


def study(_, folder):
    truth = {"var_noise": 1.0}
    return jaxcov.montecarlo(
        Lognormal(), truth, people=50, periods=3, replicates=4, checkpoint=folder
    ).draws


def forget_the_code(folder):
    """Release 2 stored no digest."""
    for manifest in folder.rglob("checkpoint.json"):
        stored = json.loads(manifest.read_text())
        manifest.write_text(json.dumps({key: stored[key] for key in ("format", "inputs")}))


@pytest.mark.parametrize("run", [bootstrap, study])
@pytest.mark.parametrize("from_release_2", [False, True])
def test_a_checkpoint_resumes_only_under_the_same_code(
    wagepan, tmp_path, monkeypatch, run, from_release_2
):
    first = run(wagepan, tmp_path)
    if from_release_2:
        forget_the_code(tmp_path)
    with monkeypatch.context() as edit:
        edit.setitem(SETTINGS, "table", np.full(40, 2.0))
        with pytest.raises(jaxcov.JaxcovError, match="from other code"):
            run(wagepan, tmp_path)
    assert run(wagepan, tmp_path).equals(first)


def test_old_draws_cannot_vouch_for_the_code_so_they_are_kept_with_a_warning(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(checkpoint, "GENERATOR", 1)
        first = study(None, tmp_path)
    forget_the_code(tmp_path)
    with pytest.warns(jaxcov.JaxcovWarning, match="cannot be checked against your own"):
        assert study(None, tmp_path).equals(first)


def test_a_component_with_both_methods_is_drawn_by_its_own(wagepan):
    truth = {"var_alpha": 0.01, "var_noise": 1.0}
    panel = jaxcov.simulate(Permanent() + Lognormal(), truth, people=20_000, periods=4)
    assert panel.to_frame().y.skew() > 3
    fitted = jaxcov.fit(Permanent() + Lognormal(), panel)
    assert fitted.params["var_noise"] == pytest.approx(1, rel=0.15)
    with pytest.raises(jaxcov.JaxcovError, match="a component that draws itself"):
        jaxcov.montecarlo(Permanent() + Lognormal(), truth, people=50, periods=4, shortcut=True)
    with pytest.raises(jaxcov.JaxcovError, match="draws one variable"):
        jaxcov.simulate(Lognormal(on={"y": 2}), {"var_noise": 1}, people=50, periods=4)


def test_a_method_that_a_built_in_component_would_ignore_is_refused(wagepan):
    class Mine(Persistent):
        def covariance(self, params, cells):
            return 0 * cells.lag

    with pytest.raises(jaxcov.JaxcovError, match=r"never call Mine\.covariance"):
        jaxcov.fit(Mine() + Transitory(), wagepan)


def test_on_windows_the_cache_must_be_in_the_users_profile(tmp_path, monkeypatch):
    import platformdirs  # noqa: F401  (before the platform changes under it)

    monkeypatch.setenv("HOME", str(tmp_path / "me"))
    monkeypatch.setattr(cache.sys, "platform", "win32")
    assert cache.private_folder(tmp_path / "me" / "cache") is not None
    assert cache.private_folder(tmp_path / "shared") is None
