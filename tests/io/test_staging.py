"""Files and folders move from a hidden folder into place, and nothing else is left."""

from mpi4py import MPI

import pytest

from fem_strips.io.staging import move_into_place, require_replaceable, staging_folder


def make_vtx(path, text):
    path.mkdir()
    (path / "md.0").write_text(text)


@pytest.mark.parametrize("earlier", ["nothing", "file", "folder"])
def test_a_folder_takes_the_place_of_what_had_its_name(tmp_path, earlier):
    target = tmp_path / "a.bp"
    if earlier == "file":
        target.write_text("old")
    elif earlier == "folder":
        make_vtx(target, "old")
    require_replaceable(target)
    with staging_folder(MPI.COMM_SELF, tmp_path) as folder:
        make_vtx(folder / "a.bp", "new")
        move_into_place(folder / "a.bp", target)
        assert not any(folder.iterdir())
    assert (target / "md.0").read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match="holds other files"):
        require_replaceable(tmp_path)


@pytest.mark.collective
def test_all_ranks_get_one_folder_which_a_failure_removes(common_path):
    comm = MPI.COMM_WORLD
    with pytest.raises(KeyError), staging_folder(comm, common_path) as folder:
        (folder / str(comm.rank)).touch()
        assert set(comm.allgather(folder)) == {folder}
        raise KeyError
    assert not any(common_path.iterdir())
