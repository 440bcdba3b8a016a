import pytest

from finn_lutmu.util.atomic import atomic


def test_an_interrupt_leaves_the_old_file_whole(tmp_path):
    (target := tmp_path / "report.json").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(target) as draft:
        draft.write_text("half of the n")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"
