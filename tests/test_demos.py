"""Each demo checks a value that it computes. Two ranks ask more of it than one does."""

from importlib.util import find_spec

import pytest
from support import ROOT, SHARED, python, succeeded


@pytest.mark.slow
@pytest.mark.parametrize("demo", sorted(ROOT.glob("demos/[a-z]*.py")), ids=lambda path: path.stem)
def test_demo(demo, tmp_path):
    arguments = [SHARED / "parrots.png"] if demo.stem == "paper_figures" else []
    if not all(path.exists() for path in arguments):
        pytest.skip("Kodak's image 23 is not at ../shared/data/parrots.png")
    if demo.stem == "periodic_stiffness" and not find_spec("dolfinx_mpc"):
        pytest.skip("dolfinx_mpc is not installed")
    assert succeeded(python(demo, *arguments, ranks=2, cwd=tmp_path)).stdout
