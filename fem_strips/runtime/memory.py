"""The memory of this machine and of this process."""

import ctypes
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

LARGE = 300_000_000  # Bytes.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_PROC = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """The bytes that all processes of this job on this node may use together."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()])


def process_memory() -> int:
    """The bytes that this process may take: the machine's, or what its own limits leave."""
    status = dict(line.partition(":")[::2] for line in _text(_PROC / "status").splitlines())
    room = machine_memory()
    for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            room = min(room, limit - 1024 * int(status.get(field, "0").split()[0]))
    return max(room, 0)


def give_back() -> None:
    """Return freed pages to the system. glibc keeps those between live blocks unless asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


@contextmanager
def on_huge_pages(size: int) -> Iterator[None]:
    """Have glibc serve a block's arrays, about `size` bytes in all, from a heap of huge pages.

    It would map each large array afresh, and those of DOLFINx and PETSc in small pages. The page
    faults would then add a third to a large run. Afterwards its thresholds are the highest that
    it would itself have reached. A user's own settings of glibc are left alone.
    """
    libc = ctypes.CDLL(None)
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if size < LARGE or is_tuned or not hasattr(libc, "gnu_get_libc_version"):
        yield
        return
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)
    try:
        with suppress(MemoryError):
            np.empty(size, np.uint8)  # NumPy asks for huge pages, and the heap keeps that advice.
        yield
    finally:
        libc.mallopt(_M_MMAP_MAX, 65536)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        give_back()


def format_bytes(n: float) -> str:
    """Three digits and a decimal unit, such as "1.5 GB"."""
    for unit in "B", "kB", "MB", "GB", "TB":
        if n < 999.5:
            return f"{n:.3g} {unit}"
        n /= 1000
    return f"{n:.3g} PB"


def _cgroup_limits() -> Iterator[int]:
    for line in _text(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        # Slurm limits the job, some levels above the task; a container sees only the top.
        own = Path(group.lstrip("/"))
        for folder in own, *own.parents:
            if (limit := _text(mount / folder / name).strip()).isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
