"""The check that all values of an HDF5 data set are there, wherever they are stored.

An external data set keeps them in raw files, and a virtual one in other data sets. HDF5 fills in
for what those lack, without a word.
"""

import math
from importlib import import_module
from pathlib import Path
from typing import Any

from fem_strips.io.hdf5_library import opened_hdf5
from fem_strips.io.read.scans.parts import require_length, require_part
from fem_strips.io.read.scans.stored_array import lost_chunk_warnings


def check_storage(dataset: Any) -> list[str]:
    """Refuse one of h5py's data sets if a file that holds its values is missing or too short.

    Returns:
        Warnings about values that were never written, since a writer may have meant them as blank.

    Raises:
        ValueError: With the name of that file.
    """
    if dataset.is_virtual:
        return _check_virtual_sources(dataset)
    if dataset.external:
        _require_external_files(dataset)
        return []
    if dataset.chunks:
        stored_count = dataset.id.get_num_chunks()
        return [
            *lost_chunk_warnings(dataset.shape, dataset.chunks, stored_count, dataset.fillvalue)
        ]
    if dataset.id.get_storage_size() < dataset.nbytes:
        return [f"its values were never written, and are read as {dataset.fillvalue}"]
    return []


def _require_external_files(dataset: Any) -> None:
    """Raise a ValueError unless each raw file has the bytes that the data set takes from it."""
    # HDF5 looks for them in the working directory, unless its environment names another folder.
    folder = Path(dataset.id.get_access_plist().get_efile_prefix().decode()).absolute()
    remaining = dataset.nbytes
    for name, offset, reserved in dataset.external:
        taken = min(reserved, remaining)
        remaining -= taken
        part = folder / name
        if not taken:
            continue
        if not part.is_file():
            raise ValueError(f"its part {part.name} is missing from {part.parent}")
        require_length(part, part.stat().st_size, offset + taken)


def _check_virtual_sources(dataset: Any) -> list[str]:
    """Check each data set from which a virtual one takes values, as `check_storage` does."""
    own_path = Path(dataset.file.filename)
    warnings = []
    covered = 0
    for mapping in dataset.virtual_sources():
        part = own_path if mapping.file_name == "." else own_path.parent / mapping.file_name
        needed = _selected_within(mapping.vspace, dataset.shape)
        covered += needed
        require_part(part)
        try:
            file = opened_hdf5(part)
        except OSError as error:
            raise ValueError(f"its part {part.name} is truncated or corrupt ({error})") from error
        with file:
            if mapping.dset_name not in file:
                raise ValueError(f"its part {part.name} lacks the data set {mapping.dset_name}")
            source = file[mapping.dset_name]
            present = _selected_within(mapping.src_space, source.shape)
            if present < needed:
                raise ValueError(
                    f"its part {part.name} is truncated: the data set {mapping.dset_name} has "
                    f"{present} of {needed} values"
                )
            warnings += [f"its part {part.name}: {words}" for words in check_storage(source)]

    if covered < dataset.size:
        lost = f"{dataset.size - covered} of its {dataset.size} values"
        warnings.append(f"{lost} have no source, and are read as {dataset.fillvalue}")
    return warnings


def _selected_within(selection: Any, shape: tuple[int, ...]) -> int:
    """Count the values of an array of this shape that one of HDF5's selections takes in."""
    h5s = import_module("h5py.h5s")  # Not at the top, since `opened_hdf5` must load h5py.
    if selection.get_select_type() == h5s.SEL_ALL or 0 in shape:
        return math.prod(shape)
    overlap = selection.copy()
    overlap.select_hyperslab((0,) * len(shape), (1,) * len(shape), block=shape, op=h5s.SELECT_AND)
    return int(overlap.get_select_npoints())
