"""How much memory a run may use, and how glibc's allocator is to provide it.

The limits come from the hardware, from Linux's control groups and from `ulimit`.
"""

import ctypes
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

# A run that needs fewer bytes than this leaves the allocator as it is.
MIN_BYTES_FOR_HUGE_PAGES = 300_000_000

# The parameters of `mallopt`, as glibc's malloc.h numbers them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_MMAP_MAX = -4

# glibc's default for the number of blocks that may have a mapping of their own.
_DEFAULT_MMAP_MAX = 65536

# glibc raises its thresholds as a program frees large blocks, up to these numbers of bytes.
_HIGHEST_MMAP_THRESHOLD = 32 << 20
_HIGHEST_TRIM_THRESHOLD = 64 << 20

# For each limit of a process, the field of /proc/self/status that says how much of it is used.
_STATUS_FIELD_OF_LIMIT = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}

_PROC = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """Return the bytes that all processes of this job on this node may use together."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *_cgroup_limits()])


def process_memory() -> int:
    """Return the bytes that this process may take: the machine's, or what its own limits leave."""
    available = machine_memory()
    for kind, field in _STATUS_FIELD_OF_LIMIT.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            available = min(available, soft_limit - _bytes_in_use(field))
    return max(available, 0)


def release_free_memory() -> None:
    """Return freed pages to the system. glibc keeps those between live blocks unless asked."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)


@contextmanager
def on_huge_pages(size: int) -> Iterator[None]:
    """Have glibc serve a block's arrays, about `size` bytes in all, from a heap of huge pages.

    By default glibc maps each large array afresh, and those of DOLFINx and PETSc in small pages.
    The page faults then add a third to the time of a large run.

    No setting is changed for small runs, for other C libraries, or if the user has tuned glibc.
    """
    libc = ctypes.CDLL(None)
    is_glibc = hasattr(libc, "gnu_get_libc_version")
    is_tuned_by_user = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if size < MIN_BYTES_FOR_HUGE_PAGES or is_tuned_by_user or not is_glibc:
        # Once glibc has freed a block, it reuses the memory of smaller ones. This one is untouched.
        with suppress(MemoryError):
            np.empty(min(size, _HIGHEST_MMAP_THRESHOLD - (1 << 20)), np.uint8)
        yield
        return

    # Take all blocks from the heap, and never let the heap shrink.
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, -1)
    try:
        with suppress(MemoryError):
            np.empty(size, np.uint8)  # NumPy asks for huge pages, and the heap keeps that advice.
        yield
    finally:
        # After a call of `mallopt`, glibc no longer raises its thresholds by itself.
        libc.mallopt(_M_MMAP_MAX, _DEFAULT_MMAP_MAX)
        libc.mallopt(_M_MMAP_THRESHOLD, _HIGHEST_MMAP_THRESHOLD)
        libc.mallopt(_M_TRIM_THRESHOLD, _HIGHEST_TRIM_THRESHOLD)
        release_free_memory()


def format_bytes(size: float) -> str:
    """Write a number of bytes with three digits and a decimal unit, such as "1.5 GB"."""
    for unit in "B", "kB", "MB", "GB", "TB":
        if size < 999.5:  # Anything more would be rounded to four digits.
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _bytes_in_use(field: str) -> int:
    """Read a size from /proc/self/status, or return 0 if the system does not report it."""
    for line in _text_or_empty(_PROC / "status").splitlines():
        name, _, value = line.partition(":")
        if name == field:
            kibibytes = int(value.split()[0])
            return 1024 * kibibytes
    return 0


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits, in bytes, of this process's control groups and of all groups above them."""
    for line in _text_or_empty(_PROC / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # Version 2 has one hierarchy for all controllers.
            mount = _CGROUPS
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            mount = _CGROUPS / "memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        # Slurm limits the job, some levels above the task; a container sees only the top.
        own_folder = Path(group.lstrip("/"))
        for folder in own_folder, *own_folder.parents:
            limit = _text_or_empty(mount / folder / file_name).strip()
            if limit.isdigit():
                yield int(limit)


def _text_or_empty(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
