from pathlib import Path

import pytest

from finn_lutmu.util.atomic import atomic


@pytest.mark.parametrize("interrupted_rename", [1, 2])
def test_an_interrupt_leaves_the_old_folder_whole(tmp_path, monkeypatch, interrupted_rename):
    target, renames, rename = tmp_path / "report", [], Path.replace
    target.mkdir()
    (target / "old").touch()

    def replace(source, destination):
        renames.append(source)
        if len(renames) == interrupted_rename:
            raise KeyboardInterrupt
        rename(source, destination)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt), atomic(target) as draft:
        draft.mkdir()
        (draft / "new").touch()
    assert sorted(tmp_path.rglob("*")) == [target, target / "old"]
