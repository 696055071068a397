"""./run's decisions, on a pretended machine whose Python logs its calls and installs nothing."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TOOLS = "bash cat cksum cp cut dirname env flock grep mkdir readlink rm rmdir sed tee tr"

# A file named after a module, in a prefix, stands for that module being installed there.
PYTHON = r"""
prefix=${0%/bin/*}
case "$*" in
    *find_spec*) [[ ! -e $prefix/too-old && -e $prefix/${!#} ]] ;;
    *the_checkout*) ;;
    *require_dolfinx*) [[ ! -e $prefix/complex ]] || { echo complex128 >&2; exit 1; } ;;
    *sys.prefix* | *"getsitepackages()[0]"*) echo "$prefix" ;;
    *mpi4py*) echo mpi4py==4.0.0 ;;
    "-P -c "*) ;;
    "-m venv "*)
        echo "venv from $prefix" >>"$LOG"
        mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; : >"$3/pip" ;;
    "-m pip "*gmsh) [[ -z $GMSH_FAILS ]] && : >"$prefix/gmsh" ;;
    "-m pip "*) echo "pip ${!#}" >>"$LOG"; [[ -z $PIP_FAILS ]] ;;
    *) echo "$PWD: $* (${UCX_TLS-} ${OMP_NUM_THREADS-})"; exit "${STATUS:-0}" ;;
esac
"""
CONDA = r"""
echo "${0##*/} $(grep -o 'fenics-dolfinx=[0-9.]*' <<<"$*")" >>"$LOG"
[[ -z $CONDA_FAILS ]] || exit 1
mkdir -p "$5/bin"; cp "${0%/*}/python3" "$5/bin/python"; : >"$5/pip"
"""


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!{shutil.which('bash')}\n{body}\n")
    path.chmod(0o755)


def python_in(prefix, *modules, name="python3"):
    script(prefix / "bin" / name, PYTHON)
    for module in ("ensurepip", *modules):
        (prefix / module).touch()


class Machine:
    def __init__(self, home):
        self.home = home
        self.usr = home / "usr"
        self.clone = home / "a clone"
        self.clone.mkdir()
        for name in "run", "pyproject.toml", "constraints.txt", "environment.yml":
            shutil.copy(ROOT / name, self.clone)
        python_in(self.usr)
        for tool in filter(shutil.which, TOOLS.split()):
            (self.usr / "bin" / tool).symlink_to(shutil.which(tool))
        script(self.usr / "bin/uname", "echo Linux x86_64")
        script(self.usr / "bin/getconf", "echo glibc 2.36")
        script(self.usr / "bin/gcc", "")
        script(self.usr / "bin/lint-imports", "python -m lint-imports")
        script(self.usr / "bin/mpiexec", 'echo "system mpiexec $1 $2"; "${@:3}"')
        script(self.usr / "bin/ldconfig", "exit 1")

    def run(self, *arguments, **variables):
        log = self.home / "log"
        log.write_text("")
        env = {"PATH": str(self.usr / "bin"), "HOME": str(self.home), "LOG": str(log)} | variables
        done = subprocess.run(
            [self.clone / "run", *arguments],
            cwd=self.home,
            env=env,
            capture_output=True,
            text=True,
            timeout=30,
        )
        done.steps = log.read_text().replace(str(self.clone), ".").splitlines()
        return done


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_it_installs_once_and_passes_on_the_command_the_folder_and_the_status(machine):
    first = machine.run("detect", "a.png")
    assert first.steps == [f"venv from {machine.usr}", "pip .[binary,scans,scribbles]"]
    assert first.stdout.startswith(f"{machine.home}: -P -m fem_strips detect a.png")
    second = machine.run("info", STATUS="3")
    assert (second.steps, second.returncode) == ([], 3)


def test_an_interrupted_install_starts_again(machine):
    failed = machine.run("demo", PIP_FAILS="1")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert machine.run("demo").steps == failed.steps


def test_new_pins_are_installed_into_the_same_venv(machine):
    machine.run("demo")
    (machine.clone / "constraints.txt").write_text("numpy==2.2.0\n")
    assert machine.run("demo").steps == ["pip .[binary,scans,scribbles]"]


def test_a_moved_clone_gets_a_new_venv(machine):
    first = machine.run("demo")
    machine.clone = machine.clone.rename(machine.home / "moved")
    assert machine.run("demo").steps == first.steps


@pytest.mark.parametrize(
    ("modules", "steps"),
    [
        (["pip", "dolfinx", "dolfinx_solver"], ["pip .[binary,scans,scribbles]"]),
        (["pip", "dolfinx"], ["pip .[scans,scribbles]"]),
        (["pip", "too-old"], []),
    ],
)
def test_a_venv_that_the_user_made_is_never_deleted(machine, modules, steps):
    python_in(machine.clone / ".venv", *modules, name="python")
    machine.run("demo", PIP_FAILS="1")
    assert machine.run("demo").steps == steps
    assert (machine.clone / ".venv" / modules[-1]).exists()


def test_an_active_dolfinx_is_used_and_left_alone(machine):
    (machine.usr / "dolfinx").touch()
    before = set(machine.usr.rglob("*"))
    done = machine.run("-n", "2", "demo")
    assert done.steps == [f"venv from {machine.usr}", "pip .[scans,scribbles]"]
    assert done.stdout.startswith("system mpiexec -n 2")
    assert set(machine.usr.rglob("*")) == before
    assert "the active environment" in done.stderr and list(machine.clone.glob(".venv-*/gmsh"))


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_forge_comes_after_an_active_dolfinx_and_before_the_wheel(machine, tool):
    script(machine.usr / "bin" / tool, CONDA)
    first = machine.run("demo")
    assert first.steps == [f"{tool} fenics-dolfinx=0.11", "pip .[scans,scribbles]"]
    assert "conda-forge's DOLFINx 0.11" in first.stderr and machine.run("demo").steps == []
    assert machine.run("--dolfinx", "0.10", "demo").steps[0] == f"{tool} fenics-dolfinx=0.10"
    wheel = machine.run("--dolfinx", "wheel", "-n", "2", "demo")
    assert wheel.steps[-1] == "pip .[binary,scans,scribbles]" and "wheel" in wheel.stderr
    (machine.usr / "dolfinx").touch()
    assert machine.run("demo").steps == [f"venv from {machine.usr}", "pip .[scans,scribbles]"]


def test_a_conda_that_fails_names_the_other_way_and_is_tried_again(machine):
    script(machine.usr / "bin/conda", CONDA)
    failed = machine.run("demo", CONDA_FAILS="1")
    assert failed.returncode == 1 and "--dolfinx wheel" in failed.stderr
    assert machine.run("demo", PIP_FAILS="1").steps == [
        "conda fenics-dolfinx=0.11",
        "pip .[scans,scribbles]",
    ]
    assert machine.run("demo").steps == ["pip .[scans,scribbles]"]


def test_a_machine_without_gmsh_gets_all_the_rest(machine):
    done = machine.run("demo", GMSH_FAILS="1")
    assert done.returncode == 0 and "to_mesh will not work" in done.stderr


def test_an_active_dolfinx_that_cannot_work_is_passed_over(machine):
    python_in(machine.usr, "dolfinx", "complex")
    done = machine.run("demo")
    assert "complex128" in done.stderr
    assert done.steps[-1] == "pip .[binary,scans,scribbles]"


@pytest.mark.parametrize("place", [".pyenv/versions/3.12.1", "uv-python"])
def test_it_finds_a_python_that_is_not_on_the_path(machine, place):
    (machine.usr / "too-old").touch()
    script(machine.usr / "bin/python3.12", "exit 127")  # A pyenv shim with no version selected.
    script(machine.usr / "bin/uv", 'echo "$HOME/uv-python/bin/python"')
    python_in(machine.home / place, name="python")
    assert machine.run("demo").steps[0] == f"venv from {machine.home / place}"


@pytest.mark.parametrize(
    ("damage", "advice"),
    [
        (lambda usr: (usr / "too-old").touch(), "Python 3.12"),
        (lambda usr: (usr / "ensurepip").unlink(), "python3-venv"),
        (lambda usr: (usr / "bin/gcc").unlink(), "apt install gcc"),
        (lambda usr: script(usr / "bin/uname", "echo Darwin arm64"), "conda-forge"),
        (lambda usr: script(usr / "bin/getconf", "echo glibc 2.28"), "glibc 2.34"),
    ],
)
def test_where_it_cannot_work_it_says_what_to_install(machine, damage, advice):
    damage(machine.usr)
    done = machine.run("demo")
    assert (done.returncode, done.steps) == (1, [])
    assert advice in done.stderr


@pytest.mark.parametrize(
    ("variables", "seen"),
    [
        ({}, "(self,sm 1)"),
        ({"UCX_TLS": "rc", "OMP_NUM_THREADS": "4"}, "(rc 4)"),
        ({"SLURM_JOB_ID": "7"}, "( )"),
    ],
)
def test_ranks_start_through_the_venvs_mpiexec(machine, variables, seen):
    machine.run("demo")
    script(machine.clone / ".venv/bin/mpiexec", 'echo "own mpiexec $1 $2"; "${@:3}"')
    lines = machine.run("-n", "3", "python", "job.py", **variables).stdout.splitlines()
    assert lines == ["own mpiexec -n 3", f"{machine.home}: job.py {seen}"]


def test_the_checks_run_in_the_clone_and_a_failure_counts(machine):
    (machine.home / "test_x.py").touch()
    done = machine.run("test", "test_x.py::one", "-k", "usr")
    assert done.steps[-1] == "pip .[binary,scans,scribbles,test]"
    assert done.stdout.splitlines() == [
        f"{machine.clone}: -m {check} (self,sm 1)"
        for check in (
            "ruff check .",
            "ruff format --check .",
            "mypy",
            "lint-imports",
            f"pytest -n 2 {machine.home}/test_x.py::one -k usr",
        )
    ]
    assert machine.run("test", STATUS="1").returncode == 1


def test_a_benchmark_brings_its_peers(machine):
    script(machine.clone / "benchmarks/speed.py", "")
    done = machine.run("benchmark", "speed", "--quick")
    assert done.steps[-1] == "pip .[binary,scans,scribbles,benchmarks]"
    assert "benchmarks/speed.py --quick" in done.stdout


@pytest.mark.parametrize(
    "line",
    [
        "",
        "-n",
        "-n 0 demo",
        "-n 2",
        "-n 2 test",
        "benchmark absent",
        "--dolfinx 0.3 demo",
        "--dolfinx 0.11 demo",
    ],
)
def test_a_bad_command_line_installs_nothing(machine, line):
    done = machine.run(*line.split())
    assert done.returncode != 0
    assert done.stderr
    assert done.steps == []
