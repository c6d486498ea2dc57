import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster

from jaxcov import JaxcovError
from jaxcov.errors import option, spelling_options
from jaxcov.runtime import cluster as module
from jaxcov.runtime import devices
from jaxcov.runtime.cluster import map_on_cluster

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOCAL) as running:
        yield running


def test_results_come_in_order_from_a_client_a_cluster_or_an_address(cluster):
    def first_is_slowest(item):
        time.sleep(0.2 if item == (len, "0") else 0)
        return item[1]

    items = [(len, str(i)) for i in range(9)]  # Dask would take these tuples for tasks
    with Client(cluster, set_as_default=False) as client:
        for given in (client, cluster, cluster.scheduler_address):
            assert "".join(map_on_cluster(given, first_is_slowest, items)) == "012345678"
        assert client.status == "running"
    with pytest.raises(JaxcovError, match="not connected"):
        list(map_on_cluster(client, abs, [1]))


def test_items_are_drawn_only_as_results_are_taken(cluster):
    items = iter(range(1000))
    results = map_on_cluster(cluster, abs, items)
    assert next(results) == 0
    results.close()
    assert next(items) < 10


def test_a_workers_error_arrives_whole_and_spelt_as_the_caller_does(cluster):
    def refuse(_):
        raise JaxcovError(f"Use {option('max_lag')}.")

    shouting = spelling_options(lambda name, _: name.upper())
    with shouting, pytest.raises(JaxcovError, match="Use MAX_LAG"):
        list(map_on_cluster(cluster, refuse, [1]))


def test_what_is_no_cluster_is_refused():
    with pytest.raises(JaxcovError, match="takes a Dask client, a cluster"):
        list(map_on_cluster(4, abs, [1]))


def test_waiting_with_no_workers_is_said_once(monkeypatch, caplog):
    monkeypatch.setattr(module, "_PATIENCE", 0.05)
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as empty:
        late = threading.Timer(2, empty.scale, [1])
        late.start()
        assert list(map_on_cluster(empty, abs, [-1, -2])) == [1, 2]
    assert caplog.text.count("has no workers") == 1


@pytest.mark.slow
def test_work_that_ends_its_workers_gets_a_message():
    options = {"n_workers": 1, "scheduler_kwargs": {"allowed_failures": 0}, **LOCAL}
    with LocalCluster(**options) as doomed, pytest.raises(JaxcovError, match="lack of memory"):
        list(map_on_cluster(doomed, os._exit, [1]))


def test_a_cluster_that_closes_meanwhile_gets_a_message():
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as closing:
        threading.Timer(1, closing.close).start()
        with pytest.raises(JaxcovError, match="went away"):
            list(map_on_cluster(closing, abs, [1]))


def test_other_processes_leave_room_on_a_card_before_they_unpickle_work(monkeypatch):
    class AsksTheEnvironment:
        def __reduce__(self):
            return os.getenv, (PREALLOCATE,)

    monkeypatch.delenv(PREALLOCATE, raising=False)
    sent = pickle.dumps(module._Parcel(AsksTheEnvironment()))
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).content)"
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.stdout.split() == [b"false"]
    assert pickle.loads(sent).content is None


def test_workers_on_one_host_take_the_cards_in_turn(tmp_path):
    script = (
        "import types; from jaxcov.runtime.cards import own_device\n"
        "cards = [types.SimpleNamespace(platform='gpu', id=i) for i in range(3)]\n"
        "print(own_device(cards).id, own_device(cards).id, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"TMPDIR": str(tmp_path)}

    def start():
        worker = subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes)
        return worker, worker.stdout.readline().strip()

    workers = [start() for _ in range(4)]
    workers[1][0].communicate("\n")
    workers.append(start())
    for worker, _ in workers[:1] + workers[2:]:
        worker.communicate("\n")
    assert [card for _, card in workers] == ["0 0", "1 1", "2 2", "0 0", "1 1"]


@pytest.mark.parametrize(("platform", "together"), [("gpu", False), ("cpu", True)])
def test_a_workers_threads_take_turns_on_a_card(platform, together, monkeypatch):
    both = threading.Barrier(2)

    def meets_the_other(*_):
        try:
            both.wait(timeout=30 if together else 0.3)
        except threading.BrokenBarrierError:
            return False
        return True

    monkeypatch.setattr(devices, "find_devices", lambda _: [SimpleNamespace(platform=platform)])
    monkeypatch.setattr(devices, "run_chunk", meets_the_other)
    with ThreadPoolExecutor(2) as threads:
        met = threads.map(partial(devices._on_worker, None, None, 1, None), [0, 1])
    assert [value for _, value in met] == [together, together]


def test_clusters_and_progress_need_no_jax():
    script = "import sys, jaxcov.runtime.cluster, jaxcov.runtime.progress; "
    subprocess.run([sys.executable, "-c", script + "assert 'jax' not in sys.modules"], check=True)
