"""Runs one function in a fresh process, on today's source or on release 1's from this clone."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from harness import AS_PAPERS, PAPERS_FLAGS

HERE, RELEASE_1 = Path(__file__).parent, "530d5fb"
TODAY = HERE.parent / "src"
_CALL = """
import importlib, json, sys, warnings
warnings.simplefilter("ignore")
module, name, arguments = json.loads(sys.argv[1])
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


def _is_today():
    return Path(find_spec("jaxcov").origin).resolve().is_relative_to(TODAY.resolve())


def same_work():
    """The options of a fit under which both releases do the same. They are release 1's defaults."""
    return AS_PAPERS if _is_today() else {}


def same_work_flags():
    return PAPERS_FLAGS if _is_today() else []


@contextmanager
def release_source():
    archive = ["git", "archive", RELEASE_1, "src"]
    packed = subprocess.run(archive, cwd=HERE.parent, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield Path(folder, "src")


def in_process(source, function, *arguments, cache=None, **environment):
    """Its value, which must be JSON. The compile cache is empty, unless a folder is given."""
    module = Path(function.__code__.co_filename).stem
    with tempfile.TemporaryDirectory() as empty:
        environment["PYTHONPATH"] = os.pathsep.join([str(source), str(HERE)])
        done = subprocess.run(
            [sys.executable, "-c", _CALL, json.dumps([module, function.__name__, arguments])],
            env=os.environ | environment | {"XDG_CACHE_HOME": str(cache or empty)},
            stdout=subprocess.PIPE,
            check=True,
        )
    return json.loads(done.stdout.splitlines()[-1])


def then_and_now(function, *arguments):
    with release_source() as source:
        return in_process(source, function, *arguments), in_process(TODAY, function, *arguments)
