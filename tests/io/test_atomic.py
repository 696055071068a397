import errno
import os

import pytest

from fem_strips.io.atomic import replacing, require_writable


@pytest.mark.parametrize("name", ["a.edges.png", "é" * 125 + ".png"], ids=["short", "longest"])
def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path, name):
    path = tmp_path / name
    path.write_text("old")
    usual_mode = path.stat().st_mode
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert (temporary.parent, temporary.name[0], temporary.suffix) == (tmp_path, ".", ".png")
        assert path.read_text() == "old"
    assert (path.read_text(), path.stat().st_mode) == ("new", usual_mode)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (KeyboardInterrupt("stop"), "stop"),
        (OSError(errno.ENOSPC, "full"), f"{os.strerror(errno.ENOSPC)}.*result.csv"),
        (OSError("short\nwrite"), "result.csv.*short write"),
        (FileNotFoundError(errno.ENOENT, "missing", "input.png"), "input.png"),
    ],
)
def test_a_failure_leaves_the_old_file_alone(tmp_path, error, message):
    path = tmp_path / "result.csv"
    path.write_text("old")
    with pytest.raises(type(error), match=message), replacing(path) as temporary:
        temporary.write_text("half")
        raise error
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_require_writable_creates_the_folder_and_leaves_it_empty(tmp_path):
    require_writable(tmp_path / "a" / "b")
    assert list((tmp_path / "a" / "b").iterdir()) == []


def test_require_writable_names_the_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"cannot write in the folder.*file/out"):
        require_writable(tmp_path / "file" / "out")
