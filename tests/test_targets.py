import pytest

from softsensor.targets import replacing


def test_a_file_is_written_in_a_folder_with_the_usual_permissions(tmp_path):
    """On Windows it takes them along when it is moved into place."""
    (usual := tmp_path / "usual").mkdir()
    with replacing(tmp_path / "out.csv") as partial:
        partial.write_text("whole")
        assert partial.parent.stat().st_mode == usual.stat().st_mode
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "usual"]


def test_a_file_that_is_not_finished_leaves_the_old_one_and_nothing_else(tmp_path):
    (target := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(target) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
