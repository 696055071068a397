import pytest
from support import python, succeeded

from fem_strips.runtime.compiling import kernel_cache, simd

HELPER = """
from typing import NamedTuple
from fem_strips.runtime.compiling.kernels import {decorator}
FACTOR = {factor}
class Pair(NamedTuple):
    {fields}
@{decorator}
def helper(pair):
    return {sign}FACTOR * pair.a
"""
MAIN = """
from fem_strips.runtime.compiling.kernels import kernel
from helper import Pair, helper
@kernel
def outer(pairs):
    return helper(pairs[0]) + 1
print(outer((Pair(10, 20),)))
"""


@pytest.mark.parametrize("decorator", ["inline", "kernel"])
def test_a_change_in_another_file_is_noticed_and_nothing_else_compiles(tmp_path, decorator):
    (tmp_path / "main.py").write_text(MAIN)

    def run(factor=2, sign="", fields="a: int; b: int"):
        text = HELPER.format(decorator=decorator, factor=factor, sign=sign, fields=fields)
        (tmp_path / "helper.py").write_text(text)
        env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = succeeded(python("-B", "main.py", cwd=tmp_path, env=env))
        return int(done.stdout), done.stderr.count("is compiling")

    assert [run(), run()] == [(21, 1), (21, 0)]
    assert run(factor=3) == (31, 1)
    assert run(sign="-") == (-19, 1)
    assert run(fields="b: int; a: int") == (41, 1)
    for file in (tmp_path / "cache").rglob("*.kernel"):
        file.write_bytes(file.read_bytes()[:100])
    assert [run(), run()] == [(21, 1), (21, 0)]


def test_a_change_in_an_intrinsic_is_noticed(monkeypatch):
    def description():
        return repr(list(kernel_cache._describe_value(simd.add_rows)))

    before = description()
    assert description() == before and " at 0x" not in before
    monkeypatch.setattr(simd, "LANES", 8)
    assert description() != before
