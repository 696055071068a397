"""Opens a saved result. This needs neither DOLFINx nor MPI."""

from fem_strips.api.result import Result
from fem_strips.api.storage import load_findings
from fem_strips.api.volume_result import VolumeResult
from fem_strips.io.atomic import PathLike


def load(path: PathLike) -> Result | VolumeResult:
    """Open the result that `save` wrote, with this release or an earlier one.

    Raises:
        ValueError: If the file is damaged, is not ours, or is of a later release.

    Example:
        >>> fem_strips.detect(np.indices((24, 32))[1] >= 16).save("step.npz")
        >>> print(fem_strips.load("step.npz").regions.max())
        2
    """
    findings = load_findings(path)
    is_volume = len(findings.arrays.shape) == 3
    return VolumeResult(findings) if is_volume else Result(findings)
