"""An image built without Docker: a debootstrap root, and an overlay layer for each step."""

import ast
import hashlib
import json
import os
import shlex
import shutil
import ssl
import string
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from dockerfile import context_files

SUITES = {"debian:13": "trixie"}
PIP_SETTINGS = {"cert", "default-timeout", "index-url", "proxy", "timeout", "trusted-host"}
APT_SETTINGS = ("Check-Date", "Check-Valid-Until", "http::Proxy", "https::Proxy")


class Image:
    """Needs root, and a mount namespace of its own."""

    def __init__(self, folder: Path, context: Path) -> None:
        self.folder = folder
        self.context = context
        self.layers: list[Path] = []
        self.env = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        self.user = "root"
        self.workdir = "/"
        self.command: list[str] = []

    def build(self, steps: Sequence[tuple[str, str]]) -> None:
        """Carry out the steps that have no layer yet, and delete the layers of earlier builds."""
        (self.folder / "layers").mkdir(parents=True, exist_ok=True)
        history = hashlib.sha256()
        for word, argument in steps:
            history.update(f"{word} {argument}\n".encode())
            if word == "COPY":
                for path in context_files(self.context):
                    source = self.context / path
                    history.update(f"{path} {source.stat().st_mode}".encode() + source.read_bytes())
            self._step(word, argument, self.folder / "layers" / history.hexdigest()[:12])
        for stale in set((self.folder / "layers").iterdir()) - set(self.layers):
            shutil.rmtree(stale)

    def _step(self, word: str, argument: str, layer: Path) -> None:
        print(f"{'cached' if layer.exists() else '':6} {word} {argument[:80]}", flush=True)
        match word:
            case "FROM":
                self._add(layer, lambda new: _bootstrap(argument, new))
            case "RUN":
                self._add(layer, lambda new: self._run_step(argument, new))
            case "COPY":
                self._add(layer, lambda new: self._copy(argument, new))
            case "ENV":
                expanded = string.Template(argument).substitute(self.env)
                self.env.update(pair.split("=", 1) for pair in shlex.split(expanded))
            case "USER":
                self.user = argument
            case "WORKDIR":
                self.workdir = os.path.join(self.workdir, argument)
            case "CMD":
                self.command = json.loads(argument)

    def _add(self, layer: Path, fill: Callable[[Path], None]) -> None:
        if not layer.exists():
            new = layer.with_name("unfinished")
            shutil.rmtree(new, ignore_errors=True)
            new.mkdir()
            fill(new)
            new.rename(layer)
        self.layers.append(layer)

    def _run_step(self, script: str, layer: Path) -> None:
        with self._mounted(layer, {}) as root:
            self._execute(root, ["/bin/sh", "-c", script], _lend_host_settings(root), self.user)

    def _copy(self, argument: str, layer: Path) -> None:
        source, target = argument.split()
        if source != "." or not target.startswith("/"):
            raise ValueError(f"cannot replay: COPY {argument}")
        for path in context_files(self.context):
            copy = layer / target.lstrip("/") / path
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(self.context / path, copy)

    def run(
        self, command: Sequence[str], volumes: Mapping[str, Path], env: Mapping[str, str], user: str
    ) -> None:
        """As `docker run --rm`: only what is written to `volumes` remains."""
        with (
            tempfile.TemporaryDirectory(dir=self.folder) as scratch,
            self._mounted(Path(scratch), volumes) as root,
        ):
            root.chmod(0o755)
            self._execute(root, command, env, user)

    @contextmanager
    def _mounted(self, top: Path, volumes: Mapping[str, Path]) -> Iterator[Path]:
        root = self.folder / "root"
        root.mkdir(exist_ok=True)
        lower = ":".join(str(layer) for layer in reversed(self.layers))
        with tempfile.TemporaryDirectory(dir=self.folder) as work:
            options = f"lowerdir={lower},upperdir={top},workdir={work}"
            _mount("-t", "overlay", "-o", options, "overlay", root)
            try:
                _mount("-t", "sysfs", "-o", "ro", "sysfs", root / "sys")
                _mount("--bind", "/dev", root / "dev")
                _mount("-t", "devpts", "-o", "ptmxmode=666", "devpts", root / "dev/pts")
                _mount("-t", "tmpfs", "shm", root / "dev/shm")
                _mount("-t", "tmpfs", "run", root / "run")
                for name in "etc/hosts", "etc/resolv.conf":
                    shutil.copyfile(f"/{name}", root / name)
                for inside, outside in volumes.items():
                    (root / inside.lstrip("/")).mkdir(parents=True, exist_ok=True)
                    _mount("--bind", outside, root / inside.lstrip("/"))
                yield root
            finally:
                subprocess.run(["umount", "--recursive", root], check=True)

    def _execute(
        self, root: Path, command: Sequence[str], env: Mapping[str, str], user: str
    ) -> None:
        accounts = [line.split(":") for line in (root / "etc/passwd").read_text().splitlines()]
        uid, gid = {account[0]: account[2:4] for account in accounts}.get(user, (user, "0"))
        enter = ["unshare", "--pid", "--kill-child", "--mount-proc", f"--root={root}"]
        enter += [f"--wd={self.workdir}", f"--setuid={uid}", f"--setgid={gid}"]
        if subprocess.run([*enter, *command], env={**self.env, **env}).returncode:
            raise RuntimeError(f"failed in the image: {shlex.join(command)}")


def _mount(*arguments: str | Path) -> None:
    subprocess.run(["mount", *arguments], check=True)


def _output(*command: str) -> list[str]:
    return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()


def _bootstrap(base: str, root: Path) -> None:
    if base not in SUITES:
        raise ValueError(f"cannot replay: FROM {base}")
    listed = _output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
    mirror = [os.environ["DEBIAN_MIRROR"]] if "DEBIAN_MIRROR" in os.environ else listed[:1]
    subprocess.run(["debootstrap", "--variant=minbase", SUITES[base], root, *mirror], check=True)
    # As in Docker's own base image, packages start no services.
    (root / "usr/sbin/policy-rc.d").write_text("#!/bin/sh\nexit 101\n")
    (root / "usr/sbin/policy-rc.d").chmod(0o755)


def _lend_host_settings(root: Path) -> dict[str, str]:
    """Let apt and pip reach what they reach on the host. Nothing of this stays in a layer."""
    env = {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
    for line in reversed(_output(sys.executable, "-m", "pip", "config", "list")):
        key, _, value = line.partition("=")
        if (name := key.rpartition(".")[2]) in PIP_SETTINGS:
            env[f"PIP_{name.upper().replace('-', '_')}"] = ast.literal_eval(value)
    if certificates := env.get("PIP_CERT") or ssl.get_default_verify_paths().cafile:
        shutil.copyfile(certificates, root / "run/certificates.pem")
        env["PIP_CERT"] = "/run/certificates.pem"
    apt = _output("apt-config", "dump", *(f"Acquire::{name}" for name in APT_SETTINGS))
    (root / "run/apt.conf").write_text("\n".join(apt))
    return env | {"APT_CONFIG": "/run/apt.conf"}
