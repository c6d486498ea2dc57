"""Programs that follow the manual keep working: `surface.txt` lists the names that it shows.

A new line, or a new keyword at the end of one, is an addition. Any other change to that file breaks
someone's program. `python tests/promises/test_surface.py` writes it anew.
"""

import ast
import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

from cyclopts import App, Parameter

import jaxcov
from jaxcov import cli
from jaxcov.methods import Method

PINNED = Path(__file__).with_name("surface.txt")
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
TEXTS = [p.read_text(encoding="utf-8") for p in PAGES if p.name != "architecture.md"]
# Words in code, whether within a line, fenced or indented. Stata's macros leave a backtick open, so
# each page is read alone, and no code within a line runs past a blank one.
IN_CODE = re.compile(r"^    [^\n]+|```.*?```|`(?:[^`\n]|\n(?!\n))+`", re.DOTALL | re.MULTILINE)
CODE = [code for text in TEXTS for code in IN_CODE.findall(text)]
SHOWN = set(re.findall(r"\b[A-Za-z]\w*", " ".join(CODE)))
# Users get these from a function or a method, and never construct them.
RETURNED = {
    "api.facts": ["Facts"],
    "api.robustness": ["Robustness"],
    "api.gmmcovearn": ["GmmcovearnResult"],
    "api.plots": ["Plots"],
    "api.result": ["Result"],
    "api.study": ["Study"],
    "people.variance_break": ["VarianceBreak"],
    "errors": ["Notice"],
    "inference.findings": ["HypothesisTest"],
    "models.cells": ["Cells"],
    "api.moments": ["Moments"],
    "report.macro.chain": ["MarkovChain"],
    "report.tables.table": ["Table"],
}


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return f"{name}{inspect.Signature(bare)}"


def is_shown(cls, member, fields):
    """The reference has every public method, and the fields that a docstring names."""
    if member.startswith("_"):
        return False
    if member in fields:
        return member in SHOWN or member in re.findall(r"\w+", cls.__doc__)
    return member in SHOWN or not issubclass(cls, Method)


def members(name, cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for member in {*dir(cls), *fields}:
        value = getattr(cls, member, None)
        if not is_shown(cls, member, fields) or hasattr(ValueError, member):
            continue
        yield call(f"{name}.{member}", value) if inspect.isroutine(value) else f"{name}.{member}"


def python_lines():
    returned = {
        name: getattr(import_module(f"jaxcov.{module}"), name)
        for module, names in RETURNED.items()
        for name in names
    }
    for name, cls in returned.items():
        yield from members(name, cls)
    for module in (jaxcov, jaxcov.models):
        for name in module.__all__:
            item, whole = getattr(module, name), f"{module.__name__}.{name}"
            if name in returned or inspect.ismodule(item):
                yield whole
            elif inspect.isclass(item) and issubclass(item, Exception):
                yield f"{whole} is a {item.__base__.__name__}"
            else:
                yield call(whole, item)
                yield from members(name, item) if inspect.isclass(item) else ()


def command_lines():
    for name in cli._COMMANDS:
        command = import_module(f"jaxcov.cli.{name}").command
        app = App(default_command=command, default_parameter=Parameter(negative=()))
        for argument in app.assemble_argument_collection():
            if not argument.children:
                field = argument.field_info
                default = "required" if field.required else f"= {field.default!r}"
                yield f"jaxcov {name} {' '.join(argument.names)} {default}"


def code_lines():
    for source in Path(jaxcov.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.Call)
                and ast.unparse(node.func) in ("Notice", "Doubt")
                and node.args
            ):
                for code in re.findall(r"'(\w+)'", ast.unparse(node.args[0])):
                    if code in SHOWN:
                        yield f"notice {code}"


def surface():
    return sorted({*python_lines(), *command_lines(), *code_lines()})


def test_names_arguments_flags_and_codes_are_as_pinned():
    assert surface() == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
