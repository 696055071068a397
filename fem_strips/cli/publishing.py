"""Puts the files of a job on an image or a volume in place of those of an earlier run.

The job writes into a hidden folder. Its files move out of that only when all are complete, so a
full disk leaves the earlier run as it was, and the folder never holds files of different findings.
"""

import filecmp
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_strips.cli.formats import IMAGE_ENDINGS, RECORD_ENDING, VOLUME_ENDINGS
from fem_strips.cli.record import (
    are_of_same_run,
    earlier_endings,
    read_record,
    record_path,
    unfinished_stem,
    write_record,
)
from fem_strips.cli.terminal import describe_error
from fem_strips.io.atomic import remove
from fem_strips.io.staging import move_into_place, require_replaceable, staging_folder
from fem_strips.io.write.xdmf import data_files_of

# The lists of strips and of plates. Every job writes one of them, and it tells what was found.
_FINDINGS_ENDINGS = (IMAGE_ENDINGS["strips"], VOLUME_ENDINGS["plates"])


def remove_output(folder: Path, stem: str, ending: str) -> None:
    """Delete one of a job's files if it exists. An XDMF file takes its HDF5 file with it."""
    path = folder / (stem + ending)
    remove(path)
    if path.suffix == ".xdmf":
        for data_file in data_files_of(path):
            remove(data_file)


class Staging:
    """The hidden `folder` with the files of one job. Only one rank may publish them."""

    def __init__(self, folder: Path, stem: str) -> None:
        self.folder = folder
        self._output_folder = folder.parent
        self._stem = stem

    @classmethod
    @contextmanager
    def opened(cls, comm: MPI.Comm, output_folder: Path, stem: str) -> Iterator["Staging"]:
        """Make the folder. At the end it is deleted, with all that is unpublished. Collective."""
        with staging_folder(comm, output_folder) as folder:
            try:
                yield cls(folder, stem)
            except OSError as error:  # The user knows the files by their final paths.
                message = describe_error(error).replace(str(folder), str(output_folder))
                raise OSError(message) from error

    def publish_if_first_run(self) -> None:
        """Move the files so far into place unless there is a finished run, which they would spoil.

        They then outlast a failure of what is still to be done. A hidden record lists them, so that
        a later run can tell them from the user's own.
        """
        if read_record(self._output_folder, self._stem) is not None:
            return
        self._require_replaceable_targets()
        for ending in earlier_endings(self._output_folder, self._stem):
            remove_output(self._output_folder, self._stem, ending)

        # As in any record, an XDMF file stands for its HDF5 file too.
        names = [file.name for file in self.folder.iterdir() if file.suffix != ".h5"]
        endings = [name.removeprefix(self._stem) for name in names]
        write_record(self._output_folder, unfinished_stem(self._stem), {"files": endings})
        self._move_files()

    def publish(self, record: dict[str, Any]) -> list[str]:
        """Move the files into place, and last the job's `record`.

        An earlier run may have left files in other formats. They stay if it has finished and found
        the same, and the new record lists them too. Otherwise they are deleted.

        Returns:
            The endings of those files of a finished run that were deleted.
        """
        output_folder = self._output_folder
        stem = self._stem
        earlier = read_record(output_folder, stem)
        left_endings = earlier_endings(output_folder, stem)
        other_endings = [ending for ending in left_endings if ending not in record["files"]]
        if earlier is not None and self._has_same_findings(earlier, record):
            record = record | {"files": record["files"] + other_endings}
            outdated_endings = []
        else:
            outdated_endings = other_endings
        write_record(self.folder, stem, record)
        self._require_replaceable_targets()

        # Up to here, a failure has left the earlier run as it was.
        record_path(output_folder, stem).unlink(missing_ok=True)
        for ending in outdated_endings:
            remove_output(output_folder, stem, ending)
        self._move_files()
        record_path(output_folder, unfinished_stem(stem)).unlink(missing_ok=True)
        return [] if earlier is None else outdated_endings

    def _has_same_findings(self, earlier: dict[str, Any], record: dict[str, Any]) -> bool:
        """Compare the inputs, the options, the pixels and the strips with the earlier ones.

        An input can change and keep its size, and even its strips, as when two labels are swapped.
        """
        if not are_of_same_run(earlier, record) or earlier.get("digest") != record["digest"]:
            return False
        names = [self._stem + ending for ending in _FINDINGS_ENDINGS]
        equal_names, _, _ = filecmp.cmpfiles(self.folder, self._output_folder, names, shallow=False)
        return bool(equal_names)

    def _require_replaceable_targets(self) -> None:
        """Raise an OSError if a folder of the user's has the name of one of the files."""
        for file in self.folder.iterdir():
            require_replaceable(self._output_folder / file.name)

    def _move_files(self) -> None:
        for file in sorted(self.folder.iterdir(), key=_turn_to_move):
            move_into_place(file, self._output_folder / file.name)


def _turn_to_move(file: Path) -> int:
    """Order a job's files such that a later run can make sense of what a kill leaves.

    The list of strips goes first, since it shows that the files beside it are ours. The record goes
    last, since it shows that all of them are there.
    """
    if file.name.endswith(_FINDINGS_ENDINGS):
        return 0
    if file.name.endswith(RECORD_ENDING):
        return 2
    return 1
