"""Each private part of Numba that `runtime/compiling/` leans on, and the bound on its version.

If one of these fails on a new Numba, mend the module that it names before you raise the bound.
"""

import gc
import re
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching, codegen, compiler, serialize
from numba.core.runtime import rtsys

from fem_strips.runtime.compiling import kernels

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))


def total(values):
    result = 0.0
    for value in values:
        result += value
    return result


def minor_version(text):
    return tuple(map(int, text.split(".")[:2]))


def attributes_of(name_pattern, llvm):
    """Those of the one function in the `llvm` text whose name matches."""
    (group,) = re.findall(
        rf"^define [^@\n]*@\"?{name_pattern}.*\) [^#\n]*(#\d+)", llvm, re.MULTILINE
    )
    return re.search(rf"^attributes {group} = (.*)", llvm, re.MULTILINE)[1]


def test_the_bound_admits_no_numba_newer_than_the_tested_one():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (requirement,) = (each for each in dependencies if each.startswith("numba"))
    floor, ceiling = map(minor_version, re.fullmatch(r"numba>=(.+),<(.+)", requirement).groups())
    pin = re.search(r"^numba==(.+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)[1]
    major, minor = minor_version(pin)
    assert ceiling == (major, minor + 1)
    assert floor <= minor_version(numba.__version__) < ceiling


@pytest.mark.parametrize(
    ("owner", "name", "module"),
    [
        (caching.NullCache, "load_overload", "kernel_cache"),
        (caching.NullCache, "save_overload", "kernel_cache"),
        (compiler.CompileResult, "_reduce", "kernel_cache"),
        (compiler.CompileResult, "_rebuild", "kernel_cache"),
        (codegen.JITCPUCodegen, "magic_tuple", "kernel_cache"),
        (serialize, "dumps", "kernel_cache"),
        (rtsys, "initialize", "kernel_cache"),
        (compiler.Compiler, "compile_extra", "compilers"),
        (codegen.JITCodeLibrary, "add_ir_module", "compilers"),
        (codegen.JITCodeLibrary, "_optimize_final_module", "compilers"),
    ],
)
def test_numba_has_the_function(owner, name, module):
    assert callable(getattr(owner, name, None)), f"{module}.py needs {name} of {owner}"


def test_a_dispatcher_stores_and_loads_through_its_cache_attribute(tmp_path):
    assert kernels.kernel(total)(np.ones(3)) == 3
    files = list(tmp_path.rglob("*.kernel"))
    assert len(files) == 1, "kernels.py needs a dispatcher to save through `_cache`"

    again = kernels.kernel(total)
    assert again(np.ones(4)) == 4
    assert again.stats.cache_hits, "kernel_cache.py needs `_rebuild` to undo `_reduce`"


def test_a_bare_kernel_has_no_runtime_to_make_arrays():
    def make_array(count):
        return np.empty(count).size

    assert kernels.kernel(make_array)(3) == 3
    with pytest.raises((numba.NumbaError, RuntimeError)):  # Else the option `_nrt` does nothing.
        kernels.bare_kernel(make_array)(3)


def test_a_kernel_is_optimised_but_its_wrapper_is_not():
    compiled = kernels.bare_kernel(total)
    assert compiled(np.ones(3)) == 3
    (llvm,) = compiled.inspect_llvm().values()
    assert "optnone" in attributes_of("_ZN7cpython", llvm), "compilers.py misses the wrapper"
    assert "optnone" not in attributes_of(r"_ZN(?!7cpython)\w*5total", llvm)


@pytest.mark.parametrize("decorator", [kernels.subroutine, kernels.long_subroutine])
def test_a_subroutine_is_machine_code_only_in_its_caller(decorator):
    inner = decorator(total)

    @kernels.bare_kernel
    def outer(values):
        return 2 * inner(values)

    assert outer(np.ones(3)) == 6
    (own,) = inner.inspect_llvm().values()
    assert "fadd" not in own, "compilers.py needs `_optimize_final_module` to drop the subroutine"
    (llvm,) = outer.inspect_llvm().values()
    assert "fadd" in llvm, "compilers.py needs callers to link `_shared_module`"
    if decorator is kernels.long_subroutine:
        assert "noinline" in attributes_of(r"_ZN\w*5total", llvm)


def test_only_our_kernels_are_optimised_at_a_lower_level(monkeypatch):
    levels = []
    optimise = codegen.JITCodeLibrary._optimize_final_module

    def noting_the_level(library):
        levels.append(numba.config.OPT)
        optimise(library)

    monkeypatch.setattr(codegen.JITCodeLibrary, "_optimize_final_module", noting_the_level)
    assert kernels.bare_kernel(total)(np.ones(3)) == 3
    assert levels[-1] == 2
    assert numba.njit(total)(np.ones(3)) == 3
    assert levels[-1] == 3


def test_garbage_is_collected_again_after_a_failed_compilation():
    with pytest.raises(numba.TypingError):
        kernels.kernel(total)(1.0)
    assert gc.isenabled()
