"""The manual's examples run, and its links and flags exist."""

import doctest
import re
import shlex
import shutil

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from support import ROOT, python, succeeded

import fem_strips
from fem_strips.cli.arguments import parser

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples_run(page, tmp_path):
    succeeded(python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path))


def test_the_commands_parse():
    shell = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"(?:fem-strips|\./run(?: -n \d+)?) (detect [^#'\n[]*)", shell)
    assert len(commands) >= 5
    for command in commands:
        parser().parse_args(shlex.split(command))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`(?:fem_strips/)?(\w+/[\w/.]+)`", text)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / "fem_strips" / path).exists()] == []


@pytest.mark.parametrize("name", fem_strips.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "MPI": MPI, "dolfinx": dolfinx, "ufl": ufl, "fem_strips": fem_strips}
    text = getattr(fem_strips, name).__doc__
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed


def test_the_site_builds_and_fails_on_nothing_but_a_broken_link(tmp_path):
    pytest.importorskip("sphinx")
    shutil.copytree(ROOT / "docs", docs := tmp_path / "docs")
    for folder in "demos", "fem_strips":
        (tmp_path / folder).symlink_to(ROOT / folder)
    with (docs / "scan.md").open("a") as page:
        page.write("\n[Lost](meshes.md#no-such-heading)\n")
    run = python("-m", "sphinx", "--quiet", "--fail-on-warning", docs, tmp_path / "site")
    faults = re.findall(r".*(?:WARNING|ERROR|CRITICAL): .*", run.stderr)
    assert run.returncode and len(faults) == 1 and "no-such-heading" in faults[0], run.stderr
    assert "Which page of a TIFF" in (tmp_path / "site/functions.html").read_text()
