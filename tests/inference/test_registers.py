"""A panel in blocks on disk gives the answers of the same panel in memory."""

import numpy as np
import pandas as pd
import pytest
from reference import made_up_frame

import jaxcov
from jaxcov.api.panel import people_of
from jaxcov.cli import main
from jaxcov.people.histories import Histories

pytestmark = pytest.mark.expects("at_bound", "far_from_normal", "optimal_weights")
NAMES = {"id": "id", "time": "time", "y": "y", "experience": "h"}
STY = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}
RICH = {"cluster": "household", "person_weight": "weight", "controls": "C(time) + x"}


@pytest.fixture(scope="module")
def frame():
    frame = made_up_frame(400, range(2000, 2006), holes=0.08)
    return frame.assign(h=frame.h + 0.4 * (frame.id % 5 == 0) * (frame.time > 2002))


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("register")
    for year, rows in frame.sample(frac=1, random_state=0).groupby("time"):
        rows.to_parquet(folder / f"{year}.parquet")
    return folder


def both(folder, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.00025")
        blocks = jaxcov.read_panel(folder, **NAMES, **options)
    assert len(list(people_of(blocks).map(id, ""))) > 3
    options.pop("client", None)
    whole = jaxcov.read_panel(folder, **NAMES, **options)
    assert isinstance(people_of(whole), Histories)
    return blocks, whole


@pytest.mark.parametrize(
    ("columns", "options"),
    [({}, {"by": "entry"}), (RICH, {"differences": True}), ({"cohort": "cohort"}, {})],
)
def test_moments_and_their_covariance(folder, columns, options):
    blocks, whole = (panel.moments(**options) for panel in both(folder, **columns))
    pd.testing.assert_frame_equal(blocks.to_frame(), whole.to_frame(), rtol=1e-10)
    np.testing.assert_allclose(blocks.omega(), whole.omega(), rtol=1e-7, atol=1e-16)


@pytest.mark.parametrize(
    ("model", "weights", "columns"),
    [("ar-walk", "identity", {}), ("sty", "diagonal", RICH), ("sty", "optimal", {})],
)
@pytest.mark.slow
def test_the_fit_and_every_bootstrap_replicate(folder, model, weights, columns):
    blocks, whole = (jaxcov.fit(model, p, weights=weights) for p in both(folder, **columns))
    ours, theirs = blocks.tidy(), whole.tidy()
    ends = ["lower", "upper"]  # found by a search, and so less exactly
    pd.testing.assert_frame_equal(ours.drop(columns=ends), theirs.drop(columns=ends), rtol=1e-5)
    pd.testing.assert_frame_equal(ours[ends], theirs[ends], rtol=1e-4)
    draws = [result.bootstrap(4, seed=3).draws for result in (blocks, whole)]
    pd.testing.assert_frame_equal(*draws, rtol=1e-4, atol=1e-8)


def test_suppression_and_the_exported_file(folder, tmp_path):
    for number, panel in enumerate(both(folder, controls="C(time) + x", cohort="cohort")):
        panel.moments().save(tmp_path / f"{number}.txt", suppress_below=10, omega=True)
    blocks, whole = (jaxcov.read_moments(tmp_path / f"{number}.txt") for number in range(2))
    pd.testing.assert_frame_equal(blocks.to_frame(), whole.to_frame(), rtol=1e-9)
    np.testing.assert_allclose(blocks.omega(), whole.omega(), rtol=1e-6, atol=1e-16)


@pytest.mark.slow
def test_levels_against_differences(folder):
    blocks, whole = (
        jaxcov.fit("sty", p).compare(jaxcov.fit("sty", p.moments(differences=True)))
        for p in both(folder)
    )
    assert blocks.statistic == pytest.approx(whole.statistic, rel=1e-5)


def test_simulating_in_blocks_changes_no_draw(tmp_path, monkeypatch):
    design = {"people": 900, "periods": 6, "entry_every": 2, "attrition": 0.1, "seed": 4}
    whole = jaxcov.simulate("sty", STY, **design)
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "0.00015")
    blocks = jaxcov.simulate("sty", STY, **design)
    assert len(list(people_of(blocks).map(id, ""))) > 3
    assert repr(blocks) == repr(whole)
    pd.testing.assert_frame_equal(blocks.moments().to_frame(), whole.moments().to_frame())
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in design.items()]
    flags += [f"--param={name}={value}" for name, value in STY.items()]
    assert main(["simulate", "--model=sty", *flags, f"--out={tmp_path}/p.parquet"]) == 0
    written = pd.read_parquet(tmp_path / "p.parquet")
    pd.testing.assert_frame_equal(written, whole.to_frame(), check_column_type=False)


@pytest.mark.slow
def test_workers_return_the_sums_even_if_one_is_killed(folder):
    import os
    import signal

    import distributed

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        blocks, whole = both(folder, client=client, controls="C(time) + x")
        moments = blocks.moments()
        os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        remote = jaxcov.fit("sty", moments)
        draws = remote.bootstrap(2, client=client).draws
    # The intervals are first wanted here, when the cluster is gone.
    local = jaxcov.fit("sty", whole)
    pd.testing.assert_frame_equal(remote.tidy(), local.tidy(), rtol=1e-5)
    pd.testing.assert_frame_equal(draws, local.bootstrap(2).draws, rtol=1e-4)
