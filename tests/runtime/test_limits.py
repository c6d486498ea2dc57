import os
import subprocess
import sys

import psutil
import pytest

from jaxcov.runtime import limits
from jaxcov.runtime.limits import usable_cores
from jaxcov.runtime.memory import GB, budget

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One with 64 cores and 256 GB, whose control groups are these made-up files."""

    def lay_out(membership, files):
        for name, text in {"self": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    memory = psutil.virtual_memory()._replace(total=256 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(limits, "_MOUNT", tmp_path)
    monkeypatch.setattr(limits, "_ulimit", lambda _: None)
    for name in ("_allotted_memory", "_cpu_quotas"):
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    monkeypatch.delenv("JAXCOV_MEMORY_GB", raising=False)
    return lay_out


def test_with_no_control_groups_the_machine_is_the_limit(machine):
    assert (budget(), usable_cores()) == (128 * GB, 64)


def test_a_limit_on_a_slurm_job_holds_for_its_tasks(machine):
    files = {
        "slurm/memory.max": 200 * GB,
        "slurm/job_7/memory.max": 6 * GB,
        "slurm/job_7/cpu.max": "250000 100000",
        "slurm/job_7/step_0/task_0/memory.max": "max",
        "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
        "slurm/job_8/memory.max": GB,
    }
    machine("0::/slurm/job_7/step_0/task_0", files)
    assert (budget(), usable_cores()) == (3 * GB, 3)


def test_version_1(machine):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/slurm/job_7/memory.limit_in_bytes": 4 * GB,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/own/cpu.cfs_quota_us": 50000,
        "cpu/own/cpu.cfs_period_us": 100000,
    }
    machine("4:memory:/slurm/job_7/step_0\n3:cpuset:/\n2:cpu,cpuacct:/own\n0::/", files)
    assert (budget(), usable_cores()) == (2 * GB, 1)


def test_a_container_that_sees_only_its_own_group(machine):
    machine("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": GB})
    assert budget() == GB // 2


@pytest.mark.parametrize("flag", ["-v", "-d", "-m"])
def test_ulimit(flag):
    script = "from jaxcov.runtime.memory import budget; print(budget())"
    command = ["bash", "-c", f'ulimit {flag} {2**19}; "$0" -c "{script}"', sys.executable]
    assert int(subprocess.check_output(command)) == GB // 4


def test_address_space_that_is_already_reserved_is_not_in_the_budget(machine, monkeypatch):
    limit = psutil.Process().memory_info().vms + 2**25
    monkeypatch.setattr(limits, "_ulimit", {"AS": limit}.get)
    assert budget() == pytest.approx(2**25, rel=0.2)
