"""Runs the code blocks of each page, top to bottom, in an empty folder.

A `text` block that comes next after a block of code is an excerpt of what that code prints, with
`...` for what is left out. Its words must be printed, and its numbers to their last digit.
"""

import re
import shlex
import warnings
from itertools import pairwise
from pathlib import Path

import pytest
from public_names import RETURNED_CLASSES

import jaxcov
from jaxcov.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
SLOW = {
    "gmmcovearn.md",
    "inference.md",
    "likelihood.md",
    "nonlinear.md",
    "own-moments.md",
    "studies.md",
    "facts.md",
    "variables.md",
    "expressions.md",
}
LONGEST = {"questions.md", "simulated-moments.md"}

# A part of each warning that a page gives. Any other is an error.
EXPECTED = {
    "gmmcovearn.md": ["This is not the lowest minimum"],
    "inference.md": ["The model is far from linear"],
    "likelihood.md": ["The chains mixed poorly"],
    "simulated-moments.md": ["The targets say little about transitory.spread[2]"],
}
NUMBER = r"(?<![\w.])-?\d+\.\d+(?:e[-+]\d+)?"


def read(page):
    return page.read_text(encoding="utf-8")


def label(page):
    return page.relative_to(ROOT).as_posix()


def steps(page):
    """Each block of code: its language, its text, and the output that is shown for it, if any."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)
    return [
        (language, code, after if kind == "text" else "")
        for (language, code), (kind, after) in pairwise([*blocks, ("", "")])
        if language in ("python", "sh")
    ]


def run_commands(code):
    makefile = read(ROOT / "Makefile")
    for line in code.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if (program, arguments) == ("make", ["demo"]):
            demo = re.search(r"^demo:.*\n\t\$\(BIN\)/(.*)", makefile, re.MULTILINE)[1]
            assert line.endswith(demo)
            run_commands(demo)
        elif program == "make":
            assert f"\n{arguments[0]}:" in makefile
        elif program == "jaxcov":
            assert main(arguments) == 0
        else:  # examples have tests of their own, which run them at a small size
            assert (ROOT / arguments[0]).is_file()


def tokens(text):
    """Words and decimal numbers. Spacing and the rules of tables do not count."""
    return [word for word in re.sub(NUMBER, r" \g<0> ", text).split() if not word.startswith("---")]


def agrees(shown, printed):
    """The last digit may be off by one, since another processor may round the other way."""
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    digits, _, power = shown.partition("e")
    unit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    return abs(float(shown) - float(printed)) < 1.01 * unit


def first_missing(shown, printed):
    """The first stretch between dots that `printed` lacks, in that order, or else None."""
    words, start = tokens(printed), 0
    for stretch in shown.split("..."):
        wanted = tokens(stretch)
        places = range(start, len(words) - len(wanted) + 1)
        at = next((i for i in places if all(map(agrees, wanted, words[i:]))), None)
        if at is None:
            return stretch
        start = at + len(wanted)
    return None


@pytest.mark.parametrize(
    ("shown", "found"),
    [
        ("rho 0.506 (0.19)\n...\np = 0.0023.", True),
        ("var_beta 2.5e-04", True),
        ("var_beta 2.5e-05", False),
        ("rho 0.5061", False),
        ("rho -0.5058", False),
        ("theta 0.5058", False),
        ("rho 0.5058 var_beta", False),
        ("var_beta ... rho", False),
        ("546 people", False),
    ],
)
def test_an_excerpt_must_match_in_words_numbers_and_order(shown, found):
    printed = "545 people\n-----\nrho  0.5058 (0.1922)\nvar_beta  2.54e-04\nchi2(3), p = 0.0022.\n"
    assert (first_missing(shown, printed) is None) == found


def tier(page):
    if page.name in ("README.md", "tutorial.md"):
        return []
    if page.name in LONGEST:
        return [pytest.mark.slow, pytest.mark.longest]
    return [pytest.mark.slow if page.name in SLOW else pytest.mark.thorough]


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=label(page), marks=tier(page)) for page in PAGES if steps(page)]
)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    expected, namespace = EXPECTED.get(page.name, []), {"__name__": __name__}
    warnings.simplefilter("error", jaxcov.JaxcovWarning)  # pytest undoes these after the test
    for part in expected:
        warnings.filterwarnings("ignore", f".*{re.escape(part)}", jaxcov.JaxcovWarning)
    for language, code, shown in steps(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            run_commands(code)
        printed, errors = capsys.readouterr()
        # The command prints its warnings, whatever the filters.
        warned = re.findall("^Warning: (.*)", errors, re.MULTILINE)
        assert [each for each in warned if not any(part in each for part in expected)] == []
        missing = first_missing(shown, printed)
        assert missing is None, f"The page shows\n{missing}\nbut its code prints\n{printed}"


def test_the_readme_counts_the_presets_and_the_models_page_names_them(capsys):
    assert main(["models"]) == 0
    presets = re.findall(r"^\S+", capsys.readouterr().out, re.MULTILINE)
    assert f" {len(presets)} presets" in read(ROOT / "README.md")
    stems = {re.sub("(-growth)?(-walk)?$", "", name) for name in presets}
    assert [name for name in stems if f"`{name}`" not in read(ROOT / "docs" / "models.md")] == []


def test_the_reference_has_everything_public():
    text = " ".join(map(read, (ROOT / "docs" / "reference").glob("*.rst")))
    listed = re.findall(r":: jaxcov[\w.]*\.(\w+)", text)
    assert sorted(listed) == sorted({*jaxcov.__all__, *RETURNED_CLASSES})


def test_the_manual_is_no_longer_than_it_was_at_release_2():
    assert sum(len(read(page).split()) for page in MANUAL) <= 33_700


def test_the_first_page_lists_every_other():
    listed = read(ROOT / "docs" / "README.md").partition("## Every page")[2]
    assert [page.name for page in MANUAL if f"]({page.name})" not in listed] == ["README.md"]


def test_equations_are_numbered_in_order():
    numbers = re.findall(r"\\tag\{(\d+)\}", read(ROOT / "docs" / "notation.md"))
    assert len(numbers) >= 46  # docstrings cite these, so more may only be appended
    assert list(map(int, numbers)) == list(range(1, len(numbers) + 1))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []
