"""Compiled code, from a cold start to a cluster's file systems."""

import ctypes
import os
import shutil
import subprocess

import numpy as np
import pytest
from support import command, square, succeeded

WITHOUT_LOCKS = """
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>
int flock(int file, int operation) { errno = ENOSYS; return -1; }
static int control(int file, int command, long argument) {
    if (command == F_SETLK || command == F_SETLKW || command == F_OFD_SETLK
        || command == F_OFD_SETLKW) { errno = ENOSYS; return -1; }
    return syscall(SYS_fcntl, file, command, argument);
}
__asm__(".globl fcntl, fcntl64\\n.set fcntl, control\\n.set fcntl64, control");
void *kept = control;
"""


def without_locks(folder):
    """Variables under which every lock fails, as on Lustre without its `flock` option."""
    library = folder / "without_locks.so"
    compile_it = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(compile_it, input=WITHOUT_LOCKS, text=True, check=True, timeout=60)
    return {"LD_PRELOAD": str(library)}


def obey_permissions():
    """Root may otherwise write anywhere."""
    drop_from_bounding_set = 24  # PR_CAPBSET_DROP
    override_permissions = 1  # CAP_DAC_OVERRIDE
    ctypes.CDLL(None).prctl(drop_from_bounding_set, override_permissions, 0, 0, 0)


@pytest.mark.slow
def test_a_cache_from_its_cold_start_until_it_is_read_only(tmp_path):
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", square())
    cache = tmp_path / "cache"
    spare = tmp_path / "temporary"
    spare.mkdir()
    env = {"XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": "", "TMPDIR": str(spare)}
    env |= without_locks(tmp_path)

    def run(*arguments, **settings):
        flags = ["--formats", "xdmf,svg,u", "--no-repair"]
        return succeeded(command("detect", *arguments, *flags, cwd=tmp_path, env=env, **settings))

    cold = run(".", ranks=3)  # Each rank compiles for itself, and all at once.
    assert cold.stdout.count("is compiling") == 1 and not cold.stderr
    assert not list(cache.rglob(".partial*"))

    finished = sorted(cache.rglob("*.c.cached"))
    for mark in finished[:2]:  # What FFCx leaves when it is killed.
        mark.unlink()
        mark.with_suffix("").write_text("")
    shutil.copytree(finished[0].parent, finished[0].parent.with_name(".partial-killed"))
    assert run("a.npy", "-q", ranks=2).stdout == ""
    assert all(mark.exists() for mark in finished)

    def compiles_when_read_only():
        before = {path: path.stat().st_mtime_ns for path in [cache, *cache.rglob("*")]}
        for path in before:
            path.chmod(0o555)
        try:
            said = run("a.npy", preexec_fn=obey_permissions).stdout
        finally:
            for path in before:
                path.chmod(0o755)
        assert before == {path: path.stat().st_mtime_ns for path in [cache, *cache.rglob("*")]}
        return "is compiling" in said

    env["CC"] = "absent-cc"
    assert not compiles_when_read_only() and not list(spare.glob("fem_strips*"))
    # What it lacks goes among the temporary files, and is found there.
    next(cache.rglob("_fill_runs-*")).unlink()
    assert [compiles_when_read_only(), compiles_when_read_only()] == [True, False]
    assert len(list((spare / f"fem_strips-{os.getuid()}").iterdir())) == 1
