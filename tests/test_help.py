"""`help()` on any public name says what it takes, and its examples are true."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest
from public_names import ITEMS, RETURNED_CLASSES

import jaxcov

NOTATION = (Path(__file__).parents[1] / "docs" / "notation.md").read_text(encoding="utf-8")
# `inspect.getdoc` would let a subclass pass on its parent's words.
DOCS = {name: inspect.cleandoc(item.__doc__ or "") for name, item in ITEMS.items()}


def words_needed(name, item):
    """Its arguments, or the fields of a class that users never construct."""
    if name in RETURNED_CLASSES:
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        return [field.name for field in fields if not field.name.startswith("_")]
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    return [word for word in inspect.signature(item).parameters if word != "self"]


def names(text, word):
    """In backticks, or at the head of an entry under Args or Attributes. Prose does not count."""
    return re.search(rf"`{word}\b|^    (\w+, )*{word}(, \w+)*[:,]", text, re.MULTILINE)


def test_everything_public_has_a_docstring():
    made_up = [name for name, text in DOCS.items() if text.startswith(f"{name}(")]  # by dataclass
    assert [name for name, text in DOCS.items() if not text] + made_up == []


def test_each_docstring_names_every_argument():
    missing = {
        name: [word for word in words_needed(name, item) if not names(DOCS[name], word)]
        for name, item in ITEMS.items()
    }
    assert {name: words for name, words in missing.items() if words} == {}


def test_no_docstring_lists_an_argument_that_is_gone():
    stale = []
    for name, item in ITEMS.items():
        section = re.search(r"^Args:\n((?:    .*\n?)*)", DOCS[name], re.MULTILINE)
        heads = re.findall(r"^    (\w[\w, ]*)[:,]", section[1] if section else "", re.MULTILINE)
        listed = {word for head in heads for word in head.split(", ")}
        stale += [f"{name}: {word}" for word in listed - set(words_needed(name, item))]
    assert stale == []


def test_cited_equations_and_papers_are_on_the_notation_page():
    text = " ".join(" ".join(DOCS.values()).split())
    cited = re.findall(r"[Ee]quations? ((?:\(\d+\)(?:, | and | to )?)+)", text)
    numbers = {number for each in cited for number in re.findall(r"\(\d+\)", each)}
    assert len(numbers) > 20
    assert numbers - {f"({n})" for n in re.findall(r"\\tag\{(\d+)\}", NOTATION)} == set()
    papers = set(re.findall(r"[A-Z][\w']+ \((?:19|20)\d\d\)", text))
    assert len(papers) > 10
    assert [paper for paper in papers if paper not in NOTATION] == []


@pytest.mark.parametrize(
    "name", ["fit", "Moments", "Model", "Result", "Selection", "montecarlo", "table", "robustness"]
)
def test_the_main_names_have_an_example(name):
    assert ">>>" in DOCS[name]


# The fit that most examples share has this warning.
@pytest.mark.filterwarnings("ignore:.*The model is far from linear:jaxcov.JaxcovWarning")
@pytest.mark.parametrize("name", [name for name, text in DOCS.items() if ">>>" in text])
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(DOCS[name], {"jaxcov": jaxcov}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    assert not runner.run(examples, out=report.append).failed, "".join(report)
