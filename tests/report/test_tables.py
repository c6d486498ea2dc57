import html
import io
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxcov


def cells(table, title):
    """The estimates and the errors on a row of the text table."""
    lines = str(table).splitlines()
    at = next(i for i, line in enumerate(lines) if line.startswith(title + "  "))
    return lines[at].removeprefix(title).split(), re.findall(r"\((.*?)\)", lines[at + 1])


def scaled(result, factor):
    findings = result._findings
    params = {name: value * factor for name, value in findings.params.items()}
    return jaxcov.Result(replace(findings, params=params, cov=findings.cov * factor**2))


def test_fits_stand_side_by_side(sty, ar):
    table = jaxcov.table([sty, ar])
    estimates, errors = cells(table, "rho")
    assert estimates == [f"{fit.params['rho']:.4f}" for fit in (sty, ar)]
    assert errors == [f"{fit.std_errors['rho']:.4f}" for fit in (sty, ar)]
    frame = table.to_frame()
    assert list(frame.index) == ["var_alpha", "rho", "var_initial", "var_shock", "var_transitory"]
    assert np.isnan(frame.loc["var_initial", ("sty", "estimate")])
    assert cells(table, "Parameters not shown")[0] == ["14"]


def test_rows_can_be_chosen_and_renamed(ar):
    table = jaxcov.table(ar, params=["p", "rho"], labels={"rho": "Persistence"}, digits=2)
    assert list(table.to_frame().index) == [*(f"p[{y}]" for y in range(1981, 1988)), "rho"]
    assert cells(table, "Persistence")[0] == ["0.32"]
    assert len(jaxcov.table(ar, params="*").to_frame()) == 18


def test_tiny_rows_are_scaled_and_nothing_rounds_to_zero(sty):
    tiny = scaled(sty, 1e-6)
    estimates, errors = cells(jaxcov.table(tiny), "var_shock x 10^7")
    assert float(estimates[0]) == pytest.approx(1e7 * tiny.params["var_shock"], abs=1e-4)
    assert float(errors[0]) == pytest.approx(1e7 * tiny.std_errors["var_shock"], abs=1e-4)
    assert cells(jaxcov.table([sty, tiny]), "rho")[0] == ["0.6160", "6.2e-07"]
    written = pd.read_csv(io.StringIO(jaxcov.table(tiny).to_csv()), index_col=0)
    assert float(written.loc["rho", "sty estimate"]) == tiny.params["rho"]


def test_failures_and_held_parameters_are_shown(sty, resampled, wagepan, quiet_fit):
    stopped = quiet_fit("sty", wagepan, max_iterations=1, start={"rho": 0.1})
    fixed = quiet_fit("sty", wagepan, fix={"rho": 0.5})
    table = jaxcov.table([stopped, fixed, resampled], stars=True)
    assert cells(table, "Converged")[0] == ["NO", "yes", "yes"]
    estimates, errors = cells(table, "rho")
    assert estimates[1] == "0.5000"
    assert errors[1:] == ["fixed", f"{resampled.draws['rho'].std():.4f}"]
    assert cells(table, "var_alpha")[0][2].endswith("***")
    assert "Column 3: Standard errors in parentheses: bootstrap, 60" in table.to_markdown()


def test_labels_stay_text_in_html_markdown_and_csv(labelled, awkward_labels):
    table = jaxcov.table(dict.fromkeys(awkward_labels, labelled))
    headings = re.findall(r"<th [^>]*>([^<]*)</th>", table.to_html())[:4]
    assert [html.unescape(heading) for heading in headings] == awkward_labels
    assert "<b>" not in table.to_html()

    markdown_it = pytest.importorskip("markdown_it")
    page = markdown_it.MarkdownIt("commonmark").enable("table").render(table.to_markdown())
    headings = re.findall(r"<th [^>]*>(.*)</th>", page)
    assert [html.unescape(heading) for heading in headings] == ["", *awkward_labels]

    assert "'=1+2 estimate" in pd.read_csv(io.StringIO(table.to_csv())).columns


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex and pdftotext are not both installed",
)
def test_latex_compiles_and_keeps_labels(labelled, ar, sty, awkward_labels, tmp_path):
    tables = [
        jaxcov.table(
            dict.fromkeys(awkward_labels[:2], labelled), params="var_alpha", symbols=False
        ),
        jaxcov.table([sty, scaled(sty, -1e-6)], stars=True, caption="100% {", label="tab:a"),
        jaxcov.table([ar, labelled], params="*", caption="Long", label="tab:b"),
        jaxcov.table(scaled(sty, 1e-6), labels={"rho": "[1] *"}, symbols={"var_alpha": r"\Omega"}),
    ]
    assert r"\begin{longtable}" in tables[2].to_latex()
    for i, table in enumerate(tables):
        table.save(tmp_path / f"table{i}.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
        + "".join(rf"\input{{table{i}}}\clearpage" for i in range(len(tables)))
        + r"\end{document}"
    )
    for command in ("pdflatex -halt-on-error -no-shell-escape paper", "pdftotext paper.pdf"):
        run = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, input=b"")
        assert run.returncode == 0, run.stdout.decode(errors="replace")
    text = (tmp_path / "paper.txt").read_text(encoding="utf-8")
    for expected in ("& 50%", r"\bad{#", "<b>bold</b>", "100% {", "[1] *", "0.6160"):
        assert expected in text


def test_save_goes_by_the_suffix(sty, tmp_path):
    table = jaxcov.table(sty)
    for suffix, text in {
        "md": table.to_markdown(),
        "csv": table.to_csv(),
        "txt": f"{table}\n",
    }.items():
        table.save(tmp_path / f"t.{suffix}")
        assert (tmp_path / f"t.{suffix}").read_text() == text
    with pytest.raises(jaxcov.JaxcovError, match="no table format"):
        table.save(tmp_path / "t.docx")


def test_results_work_in_maketables(sty, ar):
    maketables = pytest.importorskip("maketables")
    latex = maketables.ETable([sty, ar]).make("tex")
    for expected in ("0.616", "(0.137)", "0.319", "545", "People"):
        assert expected in latex
    chosen = maketables.ETable([sty], model_stats=["n_moments"]).make("tex")
    assert re.search(r"Moments & 36\b", chosen)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": ["roh"]}, "Did you mean 'rho'"),
        ({"params": []}, "params is empty"),
        ({"labels": {"beta": "B"}}, "no parameter 'beta'"),
        ({"labels": "tab:a"}, "which is which"),
        ({"caption": "A", "label": {"rho": "B"}}, "which is which"),
        ({"digits": 0}, "digits must be"),
        ({"caption": "A", "label": "a}b"}, "only letters"),
        ({"results": []}, "needs a result"),
        ({"results": "sty"}, "needs a result"),
    ],
)
def test_bad_requests_are_refused(sty, options, message):
    with pytest.raises(jaxcov.JaxcovError, match=message):
        jaxcov.table(**{"results": sty} | options)


def test_a_summary_names_the_level_of_its_intervals(sty):
    assert "99.9% lower" in str(sty.summary(level=0.999))
    assert "95% upper" in str(sty.summary())
