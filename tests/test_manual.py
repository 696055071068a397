"""The manual's examples run, and its links and flags exist."""

import re
import shlex

import pytest
from support import ROOT, python, succeeded

from fem_strips.cli.arguments import parser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples_run(page, tmp_path):
    succeeded(python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path))


def test_the_commands_parse():
    shell = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", "")
    commands = re.findall(r"(?:fem-strips|\./run(?: -n \d+)?) (detect [^#\n[]*)", shell)
    assert len(commands) >= 5
    for command in commands:
        parser().parse_args(shlex.split(command))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
