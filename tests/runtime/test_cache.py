import ast
import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from importlib import metadata
from pathlib import Path

import diskcache
import numpy as np
import pytest

import jaxcov
from jaxcov.runtime import cache, compiling, executables
from jaxcov.runtime.cache import private_folder
from jaxcov.runtime.precision import in_float64

FIT = """
import json, resource, sys, jax, jaxcov
if sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
assert all(jax.config.values[name] == value for name, value in before.items())
print(json.dumps([sum("backend_compile" in name for name in events), *result.params]))
"""


def fit_in_a_process(folder, *limited):
    """How often it compiled, what it found, and what it said."""
    environment = os.environ | {"JAXCOV_CACHE": str(folder)}
    # Under the limit on a file's size, Python would leave truncated bytecode for later imports.
    command = [sys.executable, "-B", "-c", FIT, *limited]
    done = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
    compiled, *params = json.loads(done.stdout)
    return compiled, params, done.stderr


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE", str(tmp_path))
    return tmp_path


@pytest.fixture
def compilations(monkeypatch):
    seen, compile_ = [], executables._compile
    monkeypatch.setattr(executables, "_compile", lambda *a: seen.append(a) or compile_(*a))
    return seen


def anew(function, *arguments):
    """A new kernel, which shares nothing in memory with an earlier one."""
    return compiling.kernel(function)(*arguments).tolist()


def entries():
    """The store as diskcache sees it."""
    return diskcache.Cache(cache.cache_folder())


def test_the_cache_needs_a_folder_that_only_the_user_can_write(tmp_path):
    assert private_folder(tmp_path / "new").stat().st_mode & 0o077 == 0
    (tmp_path / "new").chmod(0o777)
    assert private_folder(tmp_path / "new") is None
    (tmp_path / "file").touch()
    assert private_folder(tmp_path / "file" / "cache") is None


def test_a_folder_whose_name_diskcache_would_change_is_skipped(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE", str(tmp_path / "$PATH"))
    assert cache.cache_folder() is None


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their own place")
def test_the_default_folder_is_where_it_was(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert private_folder(None) == tmp_path / "jaxcov"


def test_a_second_process_compiles_nothing_and_leaves_jax_alone(tmp_path):
    first, second = fit_in_a_process(tmp_path), fit_in_a_process(tmp_path)
    assert first[0] > 0 == second[0]
    assert first[1] == second[1]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_failed_write_is_said_once_and_leaves_nothing(tmp_path):
    assert fit_in_a_process(tmp_path, "limited")[2].count("That costs only time") == 1
    assert not list(tmp_path.iterdir())


def test_a_damaged_entry_is_replaced(folder, compilations):
    assert anew(lambda x: 2 * x, np.ones(2)) == anew(lambda x: 2 * x, np.ones(2)) == [2, 2]
    with entries() as stored:
        (name,) = stored
        stored[name] = stored[name][:500]
    assert anew(lambda x: 2 * x, np.ones(2)) == anew(lambda x: 2 * x, np.ones(2)) == [2, 2]
    assert len(compilations) == 2


@pytest.mark.parametrize("deleted", [False, True])
def test_a_store_that_is_damaged_or_deleted_in_use_is_made_anew(folder, compilations, deleted):
    anew(lambda x: 2 * x, np.ones(2))
    if deleted:
        shutil.rmtree(folder)
    else:
        (cache.cache_folder() / "cache.db").write_bytes(b"damaged" * 999)
    assert [anew(lambda x: 2 * x, np.ones(2)) for _ in range(3)] == [[2, 2]] * 3
    assert len(compilations) == 3
    assert cache.cache_folder().stat().st_mode & 0o077 == 0


def test_an_entry_under_another_name_is_not_used(folder):
    cache.store(cache.cache_folder(), "one", 1)
    with entries() as stored:
        stored["other"] = stored["one"]
    with pytest.raises(KeyError):
        cache.fetch(cache.cache_folder(), "other")


def test_the_store_needs_no_shared_memory_which_a_clusters_nodes_lack(folder):
    cache.store(cache.cache_folder(), "one", 1)
    with closing(sqlite3.connect(cache.cache_folder() / "cache.db")) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() != ("wal",)


def test_programs_that_differ_in_a_constant_or_an_argument_are_kept_apart(folder):
    ones, table = np.ones(2000), np.arange(2000.0)
    assert anew(lambda x, y: 2 * x, ones, table) != anew(lambda x, y: 2 * y, ones, table)
    other = np.where(table == 1000, 0, table)
    assert anew(lambda x: x * table, ones) != anew(lambda x: x * other, ones)


def test_another_processor_compiles_its_own_code(folder, compilations, monkeypatch):
    anew(lambda x: 2 * x, np.ones(2))
    monkeypatch.setattr(executables, "_machine", lambda: ("x86_64", "flags : sse2"))
    anew(lambda x: 2 * x, np.ones(2))
    with entries() as stored:
        assert len(compilations) == len(stored) == 2


def test_configure_moves_the_cache_or_turns_it_off(folder, monkeypatch):
    monkeypatch.chdir(folder)
    jaxcov.configure(cache="off")
    jaxcov.configure()
    anew(lambda x: 2 * x, np.ones(2))
    assert cache.cache_folder() is None
    assert not list(folder.iterdir())
    jaxcov.configure(cache="mine")
    anew(lambda x: 2 * x, np.ones(2))
    assert cache.cache_folder().parent == folder / "mine"
    with entries() as stored:
        assert len(stored) == 1


def test_the_entries_unused_for_longest_go_and_other_files_stay(folder, monkeypatch):
    (folder / "cache.db").write_text("mine")
    monkeypatch.setattr(cache, "_MOST_BYTES", 30 * 50_000)
    own, content = cache.cache_folder(), np.random.default_rng(0).bytes(50_000)
    for number in range(50):
        cache.store(own, str(number), content)
        assert cache.fetch(own, "0") == content
    with entries() as stored:
        assert "49" in stored
        assert "1" not in stored
        assert 15 < len(stored) < 30
    assert (folder / "cache.db").read_text() == "mine"


def test_a_kernel_compiled_ahead_is_compiled_once(compilations, monkeypatch):
    monkeypatch.setenv("JAXCOV_CACHE", "off")
    monkeypatch.setattr(compiling, "usable_cores", lambda: 2)
    double = compiling.kernel(lambda x: 2 * x)
    in_float64(compiling.ahead)(double, np.zeros(2))
    compiling._background().submit(int).result()
    assert len(compilations) == 1
    assert in_float64(double)(np.full(2, 0.1)).tolist() == [0.2, 0.2]
    assert len(compilations) == 1


@pytest.mark.parametrize("library", ["blackjax", "optax", "jaxlib"])
def test_an_upgrade_changes_the_key(library, monkeypatch):
    before, version = executables._package_digest.__wrapped__(), metadata.version
    monkeypatch.setattr(metadata, "version", lambda n: "99" if n == library else version(n))
    assert executables._package_digest.__wrapped__() != before


def test_the_key_names_every_library_that_we_import_and_that_builds_on_jax():
    imported = set()
    for source in Path(jaxcov.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                imported |= {name.partition(".")[0] for name in names}
    on_jax = {
        installed.name
        for installed in metadata.distributions()
        if any(need.startswith("jax") and "extra" not in need for need in installed.requires or ())
    }
    assert {"equinox"} <= imported & on_jax - {"jaxcov"} <= set(executables._LIBRARIES)
