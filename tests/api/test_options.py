"""An option of reading is declared once, and reaches each function, flag and recipe from there."""

import inspect
from dataclasses import dataclass, fields

import pytest

from jaxcov import Panel, Selection, read_panel
from jaxcov.boundary import public
from jaxcov.cli import main
from jaxcov.keywords import takes
from jaxcov.settings import Schema
from jaxcov.tables.reading import options

GROUPS = [getattr(options, name) for name in dir(options) if name.endswith("Options")]
DECLARED = {field.name: field for group in GROUPS for field in fields(group)}


def test_every_option_is_in_the_signature_and_the_help_of_read_panel():
    parameters = inspect.signature(read_panel).parameters
    text = " ".join(read_panel.__doc__.split())
    assert set(parameters) == {"path", "client", *DECLARED}
    for name, field in DECLARED.items():
        assert parameters[name].default == field.default
        assert f"{name}: {field.metadata['help']}" in text


def test_every_option_is_a_flag_with_its_help(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    assert main(["describe", "--help"]) == 0
    printed = capsys.readouterr().out
    assert [name for name, field in DECLARED.items() if field.metadata["help"] not in printed] == []


def test_a_new_field_is_a_new_option():
    @dataclass(frozen=True, kw_only=True)
    class Group:
        skip: int = options.described("Rows to pass over.", 3)

    @public
    @takes(Group)
    def read(path: str, **given):
        """Read a file."""
        return given

    assert read("a.csv") == {"skip": 3}
    assert type(read("a.csv", skip=5.0)["skip"]) is int
    assert read.__doc__ == "Read a file.\n\nArgs:\n    skip: Rows to pass over."
    assert Schema.of(read).types == {"path": str, "skip": int}


@pytest.mark.parametrize("function", [read_panel, Panel, Selection, Selection.from_spells])
def test_a_misspelt_keyword_is_named(function):
    with pytest.raises(TypeError, match=r"argument 'mising'\. Did you mean 'missing'\?"):
        function("example:wagepan", mising=-9)


def test_a_required_option_is_named():
    with pytest.raises(TypeError, match=r"to_panel\(\): missing a required.* argument: 'y'"):
        Selection("example:wagepan").to_panel()
