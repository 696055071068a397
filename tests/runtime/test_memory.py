import os
import resource

import pytest
from support import python, succeeded

from fem_strips.runtime import memory

PHYSICAL = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def create(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return create


@pytest.mark.parametrize(
    ("groups", "limits", "expected"),
    [
        ("", {}, PHYSICAL),
        ("0::/\n", {"memory.max": "max\n"}, PHYSICAL),
        ("0::/job/step\n", {"job/memory.max": "5000\n", "job/step/memory.max": "7000\n"}, 5000),
        ("0::/unseen\n", {"memory.max": "4000\n"}, 4000),
        ("3:cpu:/a\n2:memory:/job/b\n", {"memory/job/memory.limit_in_bytes": "3000\n"}, 3000),
        ("2:memory:/\n", {"memory/memory.limit_in_bytes": f"{2**63 - 4096}\n"}, PHYSICAL),
    ],
)
def test_machine_memory_is_the_least_limit(system, groups, limits, expected):
    system({"proc/cgroup": groups} | {f"cgroup/{name}": text for name, text in limits.items()})
    assert memory.machine_memory() == expected


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, PHYSICAL),
        ({resource.RLIMIT_AS: 1 << 20}, 724 << 10),
        ({resource.RLIMIT_DATA: 1 << 20}, 924 << 10),
        ({resource.RLIMIT_AS: 1}, 0),
    ],
)
def test_process_memory_leaves_out_what_is_mapped(system, monkeypatch, limits, expected):
    system({"proc/status": "Name:\tpython\nVmSize:\t  300 kB\nVmData:\t  100 kB\n"})
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, unlimited),) * 2)
    assert memory.process_memory() == expected


def test_this_machine_has_memory():
    assert 0 < memory.process_memory() <= memory.machine_memory() <= PHYSICAL


TIME_LOOP = """
import gc, numpy, fem_strips
f = fem_strips.image_to_function(numpy.arange(144).reshape(12, 12) % 12 // 6)
for calls in 500, 800:
    for _ in range(calls):
        fem_strips.detect_function(f, method="algorithm1")
    gc.collect()
    print(open("/proc/self/statm").read().split()[1])
"""


@pytest.mark.slow
def test_a_long_time_loop_leaves_next_to_nothing_behind():
    before, after = map(int, succeeded(python("-c", TIME_LOOP)).stdout.split())
    assert (after - before) * os.sysconf("SC_PAGE_SIZE") / 800 < 350  # Bytes a call.


def test_format_bytes():
    sizes = 0, 999, 999_999, 1_540_000_000, 2 * 10**16
    assert list(map(memory.format_bytes, sizes)) == ["0 B", "999 B", "1 MB", "1.54 GB", "20 PB"]
