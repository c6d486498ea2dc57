"""Rules for the source that neither ruff nor import-linter checks."""

import ast
import graphlib
import re
from pathlib import Path

import jaxcov

ROOT = Path(jaxcov.__file__).parent
TREES = {
    ".".join(("jaxcov", *path.relative_to(ROOT).with_suffix("").parts)): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NAMED_TUPLE


def test_no_module_reads_another_ones_private_members():
    found = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        attributes = [n for n in nodes if isinstance(n, ast.Attribute) and is_private(n.attr)]
        own |= {n.attr for n in attributes if ast.unparse(n.value) in ("self", "super()")}
        found += [f"{module}: {ast.unparse(n)}" for n in attributes if n.attr not in own]
        imports = (n for n in nodes if isinstance(n, ast.ImportFrom))
        found += [f"{module}: {a.name}" for n in imports for a in n.names if is_private(a.name)]
    assert found == []


def test_only_the_command_spells_a_flag():
    found = [
        f"{module}: {flag}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and not module.startswith("jaxcov.cli")
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", str(node.value))
    ]
    assert found == []


def test_no_imports_go_in_a_circle():
    """Lazy ones and those for typing count too."""
    graph = {
        module: {
            name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in TREES
        }
        for module, tree in TREES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_inner_function_works_out_its_shapes_each_time_that_it_is_defined():
    """A jaxtyping annotation takes about 20 microseconds, which a loop over replicates feels."""
    eager = {
        module
        for module, tree in TREES.items()
        if "from __future__ import annotations" not in ast.unparse(tree)
        for outer in ast.walk(tree)
        if isinstance(outer, ast.FunctionDef)
        for inner in ast.walk(outer)
        if isinstance(inner, ast.FunctionDef) and inner is not outer
        if re.search(r"\b(Float|Int|Bool|Shaped|Key)\[", ast.unparse(inner))
    }
    assert eager == set()
