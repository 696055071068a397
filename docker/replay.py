"""Replay docker/Dockerfile where there is no Docker engine, and check the image. Needs root.

    python docker/replay.py FOLDER                # build; run the demo and the tests
    python docker/replay.py FOLDER -- COMMAND...  # build; run one command

FOLDER keeps the layers between runs. FOLDER/out is the image's /out.
"""

import argparse
import fcntl
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
from pathlib import Path

from dockerfile import parse
from image import Image

HERE = Path(__file__).resolve().parent
TIMEOUT = ["timeout", "--foreground", "--kill-after=10", "3600"]
LOCAL_MPI = {
    "OMPI_MCA_btl": "self,sm",
    "OMPI_MCA_pml": "ob1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def check(image: Image, out: Path, user: str) -> None:
    """The default command, two ranks with each multigrid, and the test suite."""
    parallel = ["mpirun", "-n", "2", *image.command]
    hypre = {"PETSC_OPTIONS": "-fem_strips_pc_type hypre"}
    for name, command, env, expected in (
        ("default", image.command, {}, (1, "gamg")),
        ("gamg", parallel, {}, (2, "gamg")),
        ("hypre", parallel, hypre, (2, "hypre")),
    ):
        print(f"== {name}: {' '.join(command)}", flush=True)
        shutil.rmtree(out / name, ignore_errors=True)
        image.run([*TIMEOUT, *command], {"/out": _open_folder(out / name)}, LOCAL_MPI | env, user)
        records = [json.loads(path.read_text()) for path in (out / name).glob("*.json")]
        found = {(record["ranks"], record["solver"]["pc"]) for record in records}
        if found != {expected} or not any((out / name).glob("*.edges.png")):
            raise RuntimeError(f"{name}: wanted a picture made with {expected}, found {found}")
    tests = ["xvfb-run", "-a", "python", "-m", "pytest", "-n", "2", "-p", "no:cacheprovider"]
    tests.append("/opt/fem_strips")
    image.run([*TIMEOUT, *tests], {"/out": out}, LOCAL_MPI, user)


def _open_folder(folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    folder.chmod(0o777)
    return folder


def _leave_network() -> None:
    """As `docker run --network none`: only a loopback interface remains."""
    set_flags, up = 0x8914, 1  # SIOCSIFFLAGS, IFF_UP
    os.unshare(os.CLONE_NEWNET)
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--user", help="a name or a uid, in place of the image's user")
    parser.add_argument("folder", type=Path)
    parser.add_argument("command", nargs="*")
    arguments = parser.parse_args()
    if not hasattr(os, "unshare") or os.geteuid() != 0 or not shutil.which("debootstrap"):
        parser.error("this needs Linux, Python 3.12 or later, root and debootstrap")
    steps = parse((HERE / "Dockerfile").read_text())
    os.unshare(os.CLONE_NEWNS)
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    image = Image(arguments.folder.resolve(), HERE.parent)
    image.folder.mkdir(parents=True, exist_ok=True)
    with (image.folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # A build deletes layers that another run may be using.
        image.build(steps)
        _leave_network()
        out, user = _open_folder(image.folder / "out"), arguments.user or image.user
        if arguments.command:
            image.run([*TIMEOUT, *arguments.command], {"/out": out}, LOCAL_MPI, user)
        else:
            check(image, out, user)


if __name__ == "__main__":
    try:
        main()
    except (RuntimeError, ValueError, subprocess.CalledProcessError) as error:
        sys.exit(f"replay: {error}")
