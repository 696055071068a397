"""Puts the files of a job on an image or a volume in place of those of an earlier run.

The job writes into a hidden folder. Its files move out of that only when all are complete, so a
full disk leaves the earlier run as it was, and the folder never holds files of different findings.
"""

import filecmp
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_strips.cli.formats import ALWAYS, RECORD_ENDING, VOLUME_ENDINGS
from fem_strips.cli.record import (
    are_of_same_run,
    earlier_endings,
    read_record,
    record_path,
    recorded_endings,
    unfinished_stem,
    write_record,
)
from fem_strips.cli.terminal import describe_error
from fem_strips.io.atomic import remove
from fem_strips.io.write.vtx import require_replaceable
from fem_strips.io.write.xdmf import data_files_of
from fem_strips.runtime.compiling.cache_folders import partial_name
from fem_strips.runtime.mpi.failures import on_root

# The lists of strips and of plates. Every job writes one of them, and it tells what was found.
_FINDINGS_ENDINGS = (ALWAYS["strips"], VOLUME_ENDINGS["plates"])


class Staging:
    """The hidden folder for the files of one job. Only one rank may call the methods."""

    def __init__(self, output_folder: Path, stem: str) -> None:
        self._output_folder = output_folder
        self._stem = stem
        self.folder = output_folder / partial_name()
        self.folder.mkdir()

    @classmethod
    @contextmanager
    def opened(cls, comm: MPI.Comm, output_folder: Path, stem: str) -> Iterator["Staging"]:
        """Make the folder. At the end it is deleted, with all that is unpublished. Collective."""
        staging = on_root(comm, lambda: cls(output_folder, stem))
        try:
            yield staging
        except OSError as error:
            message = describe_error(error).replace(str(staging.folder), str(output_folder))
            raise OSError(message) from error
        finally:  # On every rank, since one that fails alone ends the others.
            shutil.rmtree(staging.folder, ignore_errors=True)

    def publish_if_first_run(self) -> None:
        """Move the files so far into place unless there is a finished run, which they would spoil.

        They then outlast a failure of what is still to be done. A hidden record lists them, so that
        a later run can tell them from the user's own.
        """
        if read_record(self._output_folder, self._stem) is not None:
            return
        for ending in earlier_endings(self._output_folder, self._stem):
            self._remove_published(ending)
        endings = [file.name.removeprefix(self._stem) for file in self.folder.iterdir()]
        write_record(self._output_folder, unfinished_stem(self._stem), {"files": endings})
        self._move_files()

    def publish(self, record: dict[str, Any]) -> list[str]:
        """Move the files into place, and last the job's `record`.

        An earlier run may have left files in other formats. They stay if it has found the same, and
        the new record lists them too. Otherwise they are deleted, and their endings are returned.
        """
        earlier = read_record(self._output_folder, self._stem) or {}
        other_endings = [each for each in recorded_endings(earlier) if each not in record["files"]]
        outdated_endings = []
        if are_of_same_run(earlier, record) and self._has_same_findings(earlier, record):
            record = record | {"files": record["files"] + other_endings}
        else:
            outdated_endings = other_endings

        write_record(self.folder, self._stem, record)
        self._published(RECORD_ENDING).unlink(missing_ok=True)
        for ending in outdated_endings:
            self._remove_published(ending)
        self._move_files()
        record_path(self._output_folder, unfinished_stem(self._stem)).unlink(missing_ok=True)
        return outdated_endings

    def _published(self, ending: str) -> Path:
        return self._output_folder / (self._stem + ending)

    def _has_same_findings(self, earlier: dict[str, Any], record: dict[str, Any]) -> bool:
        """Compare the pixels and the strips with the earlier ones.

        An input can change and keep its size, and even its strips, as when two labels are swapped.
        """
        if earlier.get("digest") != record["digest"]:
            return False
        names = [self._stem + ending for ending in _FINDINGS_ENDINGS]
        equal_names, _, _ = filecmp.cmpfiles(self.folder, self._output_folder, names, shallow=False)
        return bool(equal_names)

    def _remove_published(self, ending: str) -> None:
        path = self._published(ending)
        data_files = data_files_of(path) if path.suffix == ".xdmf" else []
        for file in path, *data_files:
            remove(file)

    def _move_files(self) -> None:
        def order(file: Path) -> tuple[bool, bool]:
            # After a kill, the strips show that files are ours, and a record that all are there.
            return file.name.endswith(RECORD_ENDING), not file.name.endswith(_FINDINGS_ENDINGS)

        for file in sorted(self.folder.iterdir(), key=order):
            target = self._output_folder / file.name
            if file.is_dir():  # VTX is a folder, and cannot replace a full one.
                require_replaceable(target)
                remove(target)
            file.replace(target)
