"""The ways that only a large panel or a GPU takes, on small panels, against the plain ways."""

from contextlib import nullcontext

import jax
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from reference import made_up_frame

import jaxcov
from jaxcov import JaxcovError
from jaxcov.cli import main
from jaxcov.distance import redrawn_moments
from jaxcov.inference.refitting import Resampling
from jaxcov.inference.resampling import draw_counts
from jaxcov.models import Loadings, Permanent, Persistent, Polynomial, Transitory
from jaxcov.moments import pooled, random_blocks
from jaxcov.runtime import batch, compiling
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.hardware import Hardware, sized_for

pytestmark = pytest.mark.expects("at_bound", "far_from_normal")
CARD, NAMES = Hardware(80 * 2**30), {"id": "id", "time": "time", "y": "y", "experience": "h"}
STY = {"var_alpha": 0.1, "rho": 0.8, "var_shock": 0.04, "var_transitory": 0.05}
SHORT = made_up_frame(600, range(2000, 2006))


@pytest.fixture(scope="module")
def long():
    frame = made_up_frame(900, range(1958, 2000), (1950, 1970, 1985), holes=0.05)
    return frame.assign(reported=frame.h + 0.4 * (frame.id % 5 == 0) * (frame.time > 1990))


def bootstrap_job(result, seed=0, **how):
    return result._findings.refitter.bootstrap_job(Resampling(2, seed, Execution(**how)))


def repeated(frame, times):
    """`times` goes with the frame's rows."""
    copies = (frame[times > k] for k in range(int(times.max())))
    return pd.concat(
        c.assign(id=c.id + 10_000 * k, household=c.household + 10_000 * k)
        for k, c in enumerate(copies)
    )


def drawn(kernel, *arguments):
    with jax.enable_x64(True):
        return np.asarray(kernel(*(np.array(a) for a in arguments[:-1]), arguments[-1]))


@pytest.mark.parametrize(
    ("columns", "taken", "wide"),
    [
        ({}, {"by": "entry"}, False),
        ({}, {"raw_products": True, "min_lag": 20}, True),
        (
            {"cluster": "household", "person_weight": "weight", "experience": "reported"},
            {"differences": True},
            False,
        ),
    ],
)
def test_the_device_gives_the_hosts_sums_and_scores(long, columns, taken, wide, monkeypatch):
    panel = jaxcov.Panel(long, **NAMES | columns)
    panel = panel.residualize("x + C(time)") if columns else panel

    def found():
        moments = panel.moments(**taken)._set
        matrix = np.random.default_rng(0).normal(size=(len(moments), 3))
        both = moments.variance.covariance_of(matrix), moments.variance.scores(matrix)
        by_number = moments.variance.over_units(matrix, Partial(times_numbers), None)
        averages = moments.pools.dated_averages(moments.scheme)
        return moments.values, moments.n, averages, by_number, *both

    def times_numbers(scores, numbers):
        return (1.0 * numbers) @ scores**2

    on_host = found()
    for limit in ("_SUMS_WORTH_A_KERNEL", "_SCORES_WORTH_A_KERNEL"):
        monkeypatch.setattr(pooled, limit, 0)
    compiling.forget()
    with sized_for(CARD) if wide else nullcontext():
        for own, expected in zip(found(), on_host, strict=True):
            np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-13)
    assert compiling._program.cache_info().currsize >= 2


LOADED = Permanent(walk=True, loadings="year") + Transitory()
LOADED += Persistent(initial=True, shock_loadings=Loadings("year", normalize=2))


@pytest.mark.parametrize(
    ("model", "controls"), [pytest.param(LOADED, None, marks=pytest.mark.slow), ("sty", "x")]
)
@pytest.mark.slow
def test_skipping_the_undrawn_and_holding_a_loading_change_no_replicate(long, model, controls):
    def fit(frame):
        panel = jaxcov.Panel(frame, **NAMES)
        panel = panel.residualize(controls) if controls else panel
        return jaxcov.fit(model, panel.moments(by="entry"), se=None)

    result = fit(long)
    job = bootstrap_job(result, 3).data
    assert job.panel.resampler.windows.people
    assert len(job.panel.resampler.windows.firsts) == 2
    assert controls or job.rescaling.power[job.rescaling.held].tolist() == [-1, -1]
    plain = fit(repeated(long, drawn(draw_counts, 3, 1, 900)[long.id]))
    np.testing.assert_allclose(
        result.bootstrap(2, seed=3).draws.loc[1], plain.params, rtol=2e-4, atol=1e-6
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"person_weight": "weight"},
        {"cluster": "household"},
    ],
)
def test_a_replicate_by_blocks_equals_a_fit_of_the_people_in_them(columns):
    def fit(frame):
        return jaxcov.fit("sty", jaxcov.Panel(frame, **NAMES | columns), se=None)

    draws, clustered = fit(SHORT).bootstrap(3, seed=2, blocks=16).draws, "cluster" in columns
    units, unit = np.unique(SHORT[columns.get("cluster", "id")], return_inverse=True)
    with jax.enable_x64(True):
        label = np.asarray(redrawn_moments.draw_labels(np.array(2), len(units), 16))[unit]
    stratum = np.unique(SHORT.entry, return_inverse=True)[1] * (not clustered)
    for number in range(3):
        counts = drawn(redrawn_moments.draw_blocks, 2, number, (1 if clustered else 3, 16))
        assert (counts.sum(axis=1) == 15).all()
        plain = fit(repeated(SHORT, counts[stratum, label]))
        np.testing.assert_allclose(draws.loc[number], plain.params, rtol=1e-5)


def test_blocks_allow_for_the_first_stage_to_first_order():
    """Residuals that keep a mean, so that their raw products move with the coefficient."""

    def moments(frame):
        panel = jaxcov.Panel(frame.assign(y=frame.y + 1, z=frame.x + 1 + frame.time % 2), **NAMES)
        return panel.residualize("z - 1").moments(raw_products=True)._set

    label, counts = np.arange(600) // 3 % 16, drawn(redrawn_moments.draw_blocks, 2, 0, (3, 16))
    sums = random_blocks.block_sums(moments(SHORT), label, 16, with_reports=False)
    exact = moments(repeated(SHORT, counts[SHORT.id % 3, label[SHORT.id]])).values
    with jax.enable_x64(True):
        own, without = (
            np.abs(each.replicate(counts).values - exact).max()
            for each in (sums, sums._replace(first_order=None))
        )
    assert own < without / 5


def test_blocks_are_recorded_and_refused_where_they_cannot_serve(tmp_path, capsys):
    panel = jaxcov.Panel(SHORT, **NAMES)
    result = jaxcov.fit("sty", panel)
    result.bootstrap(20, blocks=16, checkpoint=tmp_path / "draws").save(tmp_path / "saved.json")
    assert "20 replicates of 16 random blocks" in str(jaxcov.load_result(tmp_path / "saved.json"))
    for options, words in [
        ({"checkpoint": tmp_path / "draws"}, "checkpoint"),
        ({"blocks": 3}, "at least 16"),
        ({"blocks": 400}, "too few for 400 blocks"),
    ]:
        with pytest.raises(JaxcovError, match=words):
            result.bootstrap(20, **options)
    with pytest.raises(JaxcovError, match="model-diagonal"):
        jaxcov.fit("sty", panel, weights="diagonal").bootstrap(20, blocks=16)
    assert main(["fit", "example:wagepan", "--model=sty", "--blocks=16"]) == 2
    assert "goes with --bootstrap" in capsys.readouterr().err


@pytest.mark.slow
def test_blocks_on_disk_give_the_replicates_of_the_panel_in_memory(tmp_path, monkeypatch):
    for year, rows in SHORT.groupby("time"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    whole = jaxcov.read_panel(tmp_path, **NAMES, controls="x")
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.00025")
        parts = jaxcov.read_panel(tmp_path, **NAMES, controls="x")
    assert len(list(jaxcov.api.panel.people_of(parts).map(id, ""))) > 1
    draws = [jaxcov.fit("sty", p, se=None).bootstrap(3, blocks=16).draws for p in (whole, parts)]
    pd.testing.assert_frame_equal(*draws, rtol=1e-5)


@pytest.mark.slow
def test_a_cards_wide_shapes_give_the_same_replicates(monkeypatch):
    model = Permanent(walk=Polynomial(2)) + Transitory()
    result = jaxcov.fit(model, jaxcov.Panel(SHORT, **NAMES).residualize("x"), se=None)
    expected = result.bootstrap(40).draws
    monkeypatch.setattr(batch, "find_hardware", lambda *_: Hardware(2**29))
    job = bootstrap_job(result)
    assert job.chunk_size > 500
    pd.testing.assert_frame_equal(result.bootstrap(40).draws, expected, rtol=1e-6, atol=1e-9)


def test_sizes_come_from_the_device_of_the_run_and_not_of_the_fit(long, monkeypatch):
    job = bootstrap_job

    moments = jaxcov.Panel(long, **NAMES).moments(by="entry")
    result = jaxcov.fit("sty", moments, se=None)
    narrow = job(result)
    with sized_for(CARD):  # as if that were the default device
        assert job(result, device="cpu").chunk_size == narrow.chunk_size
    monkeypatch.setattr(batch, "find_hardware", lambda *_: CARD)
    wide = job(result)
    assert wide.data.panel.at_once > 1000 * narrow.data.panel.at_once
    assert 2**31 < wide.chunk_size * wide.bytes_each < CARD.card_bytes
