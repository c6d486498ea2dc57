import hashlib
import html
import json
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxcov
from jaxcov.api import folder
from jaxcov.api.result import fit_of
from jaxcov.cli import main

COLUMNS = ["--id", "nr", "--time", "year", "--y", "lwage", "--model", "sty"]


@pytest.fixture(scope="module")
def written(tmp_path_factory, wagepan_frame):
    """The input, the folder and the arguments of one run."""
    root = tmp_path_factory.mktemp("report")
    data, out = root / "my <i>wages.csv", root / "new" / "out"
    wagepan_frame.to_csv(data, index=False)
    arguments = ["fit", str(data), *COLUMNS, "--bootstrap", "60", "--seed", "3"]
    arguments += ["--test", "rho = 1", "--out", str(out)]
    assert main(arguments) == 0
    return data, out, arguments


@pytest.fixture
def few_figures(monkeypatch):
    """Drawing takes most of a report's time."""
    kept = {name: folder._FIGURES[name] for name in ("draws", "fit")}
    monkeypatch.setattr(folder, "_FIGURES", kept)


def test_the_files_hold_the_fit(written, resampled):
    _, out, _ = written
    params = pd.read_csv(out / "params.csv", index_col="parameter")
    np.testing.assert_allclose(params["std_error"], resampled.std_errors, rtol=1e-6)
    moments = pd.read_csv(out / "moments.csv")
    assert (moments["residual"] ** 2).sum() == pytest.approx(resampled.objective)
    np.testing.assert_allclose(jaxcov.load_result(out / "result.json").params, params["estimate"])
    assert (out / "table.tex").read_text() == jaxcov.table(resampled).to_latex()
    names = [
        "decomposition",
        "life_cycle",
        "lag_profiles",
        "fit",
        "residuals",
        "draws",
        "objective",
    ]
    assert {p.name for p in (out / "figures").iterdir()} == {
        f"{n}.{s}" for n in names for s in ("pdf", "png")
    }


def test_the_page_says_how_to_reproduce_it(written):
    data, out, arguments = written
    page = (out / "report.html").read_text(encoding="utf-8")
    command = html.unescape(re.search(r"<dt>Command</dt><dd><code>(.*?)</code>", page)[1])
    assert shlex.split(command) == ["jaxcov", *arguments]
    digest = hashlib.sha256(data.read_bytes()).hexdigest()
    for expected in (digest, f"numpy {np.__version__}", "Seed</dt><dd><code>3<", "Score test"):
        assert expected in page
    assert "<i>" not in page
    rho_times_last_value = "<mi>&#x003C1;</mi><msub><mi>z</mi>"
    assert rho_times_last_value in page and "is <code>var_shock</code>" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    record = json.loads((out / "result.json").read_text())
    assert record["provenance"]["inputs"] == {str(data): digest}


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_chromium_shows_the_page_alone(written, tmp_path):
    page = shutil.copy(written[1] / "report.html", tmp_path / "report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync no-pdf-header-footer"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={tmp_path / 'p.pdf'}"]
    subprocess.run([*command, page.as_uri()], check=True, capture_output=True, timeout=180)
    # A picture that failed to load would be printed as a small icon.
    widths = re.findall(rb"/Subtype /Image\s*/Width (\d+)", (tmp_path / "p.pdf").read_bytes())
    assert sum(int(width) > 500 for width in widths) >= 7


def test_a_second_report_leaves_no_stale_figure(few_figures, sty, resampled, tmp_path):
    resampled.report(tmp_path)
    first = (tmp_path / "figures" / "fit.pdf").read_bytes()
    (tmp_path / "figures" / "mine.png").write_text("kept")
    sty.report(tmp_path, inputs="example:wagepan", command="python fit.py")
    assert {p.name for p in (tmp_path / "figures").iterdir()} == {"fit.pdf", "fit.png", "mine.png"}
    assert (tmp_path / "figures" / "fit.pdf").read_bytes() == first
    assert not pyplot.get_fignums()


def test_labels_stay_text(few_figures, labelled, tmp_path):
    labelled.report(tmp_path)
    assert "<b>bold" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "'=1+2" in set(pd.read_csv(tmp_path / "moments.csv")["group"])


def test_groups_get_folders_of_their_own(few_figures, wagepan_frame, tmp_path, capsys):
    labels = np.where(wagepan_frame["educ"] >= 12, "../up", "a/b")
    wagepan_frame.assign(kind=labels).to_csv(tmp_path / "w.csv", index=False)
    out = tmp_path / "out"
    main(["fit", str(tmp_path / "w.csv"), *COLUMNS, "--split", "kind", "--out", str(out), "--json"])
    assert {p.name for p in out.iterdir()} == {"1-kind-up", "2-kind-a-b", "table.tex"}
    printed = json.loads(capsys.readouterr().out)["groups"]["a/b"]["params"]
    assert json.loads((out / "2-kind-a-b" / "result.json").read_text())["params"] == printed


def test_a_bad_folder_is_refused_before_the_fit(sty, tmp_path, capsys):
    sty.moments.save(source := tmp_path / "moments.csv")
    before = source.read_bytes()
    for out, message in ((tmp_path, "is an input"), (source / "x", "not a folder"), ("", "empty")):
        assert main(["fit", "--moments", str(source), "--model", "sty", "--out", str(out)]) == 2
        printed = capsys.readouterr()
        assert message in printed.err
        assert not printed.out
    assert source.read_bytes() == before


def test_a_failed_write_still_prints_the_estimates(tmp_path, capsys):
    (tmp_path / "params.csv").mkdir()
    assert main(["fit", "example:wagepan", "--model", "sty", "--out", str(tmp_path)]) == 2
    printed = capsys.readouterr()
    assert "0.6160" in printed.out
    assert "Could not write" in printed.err


def test_an_input_may_be_named_from_the_home_folder(sty, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "moments.csv").write_text("data")
    digest = hashlib.sha256(b"data").hexdigest()
    assert folder.open_folder(tmp_path / "out", ["~/moments.csv"], None).inputs == {
        "~/moments.csv": digest
    }
    with pytest.raises(jaxcov.JaxcovError, match="is an input"):
        sty.report(tmp_path, inputs="~/moments.csv")


def held(root):
    return {p.relative_to(root).as_posix(): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def write_groups(out, result, labels):
    results, tests = dict.fromkeys(labels, fit_of(result)), dict.fromkeys(labels, ())
    folder.open_folder(out, [], None, grouped=True).write_groups(results, tests)


@pytest.fixture
def quick(few_figures, monkeypatch):
    monkeypatch.setattr(folder, "rendered", lambda _: (b"pdf", b"png"))


@pytest.mark.parametrize("failing", range(5, 9))
def test_a_failed_write_leaves_the_earlier_fit_whole(
    quick, sty, resampled, tmp_path, monkeypatch, failing
):
    sty.report(tmp_path)
    before, calls = held(tmp_path), iter(range(99))

    def sync(_):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(jaxcov.JaxcovError, match="No space"):
        resampled.report(tmp_path) if failing % 2 else write_groups(tmp_path, sty, "ab")
    assert held(tmp_path) == before
    assert [p.name for p in tmp_path.iterdir() if p.is_dir()] == ["figures"]


def test_groups_and_a_pooled_fit_replace_each_other(quick, sty, tmp_path):
    def names():
        return {p.name for p in tmp_path.iterdir()}

    sty.report(tmp_path)
    pooled = names()
    write_groups(tmp_path, sty, ["a", "b <&>", "c = d"])
    assert names() == {"1-a", "2-b", "3-c-d", "table.tex"}
    shutil.copytree(tmp_path / "1-a", tmp_path / "1-a-kept")
    sty.report(tmp_path / "9-mine")
    write_groups(tmp_path, sty, "c")
    assert names() == {"1-c", "table.tex", "1-a-kept", "9-mine"}
    sty.report(tmp_path)
    assert names() == pooled | {"1-a-kept", "9-mine"}


def test_a_users_own_files_stay(quick, sty, tmp_path):
    own = {"figures/draws.png": b"mine", "params.csv": b"mine", "7-z/result.json": b"[]"}
    for name, content in own.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    write_groups(tmp_path, sty, "ab")
    (tmp_path / "2-b/notes.txt").write_bytes(b"notes")
    write_groups(tmp_path, sty, "a")
    rest = {k: v for k, v in held(tmp_path).items() if not k.startswith(("1-a", "table.tex"))}
    assert rest == own | {"2-b/notes.txt": b"notes"}
    with pytest.raises(jaxcov.JaxcovError, match="is an input"):
        sty.report(tmp_path, inputs=[tmp_path / "1-a" / "moments.csv"])


def test_a_linked_file_is_written_through(quick, sty, tmp_path):
    sty.report(out := tmp_path / "out")
    (out / "table.tex").unlink()
    (out / "table.tex").symlink_to(paper := tmp_path / "paper.tex")
    sty.report(out)
    sty.report(out)
    assert paper.read_text() == jaxcov.table(sty).to_latex()


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("ours_at_first", [False, True])
def test_a_table_that_the_user_wrote_or_edited_is_never_replaced(
    quick, sty, tmp_path, grouped, ours_at_first
):
    def write():
        return write_groups(tmp_path, sty, "ab") if grouped else sty.report(tmp_path)

    if ours_at_first:
        write()
    (tmp_path / "table.tex").write_text("my own")
    before = held(tmp_path)
    with pytest.raises(jaxcov.JaxcovError, match=r"table\.tex would be replaced"):
        write()
    assert held(tmp_path) == before
