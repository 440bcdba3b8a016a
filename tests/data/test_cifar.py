import pickle
import shutil
import struct

import numpy as np
import pytest

from finn_lutmu import LutmuError
from finn_lutmu.data.read import read_data

ROWS = np.random.default_rng(0).integers(256, size=(6, 3072), dtype=np.uint8)
LABELS = [3, 1, 4, 1, 5, 9]
PARTS = {"data_batch_1": slice(2), "data_batch_2": slice(2, 4), "test_batch": slice(4, 6)}


def python2_batch(rows, labels):
    """As the published files are: Python 2 wrote text and bytes alike, as strings."""

    def string(content):
        return b"T" + struct.pack("<I", len(content)) + content

    dtype = b"cnumpy\ndtype\n(" + string(b"u1") + b"K\0K\1tR(K\3" + string(b"|") + b"NNNK\0K\0K\0tb"
    array = b"cnumpy.core.multiarray\n_reconstruct\n(cnumpy\nndarray\n(K\0t" + string(b"b") + b"tR"
    state = b"(K\1(K%cM\0\x0ct%b\x89%btb" % (len(rows), dtype, string(rows.tobytes()))
    numbers = b"(" + b"".join(b"K%c" % label for label in labels) + b"l"
    return b"\x80\2}(" + string(b"data") + array + state + string(b"labels") + numbers + b"u."


def binary_batch(rows, labels):
    return np.column_stack([labels, rows]).astype(np.uint8).tobytes()


def pickled(protocol):
    return lambda rows, labels: pickle.dumps({b"data": rows, b"labels": labels}, protocol)


def assert_clean(path):
    data = read_data(path)
    assert np.array_equal(np.concatenate([data.train.x, data.test.x]), ROWS.reshape(6, 3, 32, 32))
    assert (data.train.y.tolist(), data.test.y.tolist()) == (LABELS[:4], LABELS[4:])


@pytest.mark.parametrize("write", [python2_batch, binary_batch, *map(pickled, (2, 4, 5))])
def test_batches_in_a_folder_an_archive_or_both(tmp_path, write):
    folder = tmp_path / "cifar-10-batches"
    folder.mkdir()
    for name, part in PARTS.items():
        suffix = ".bin" if write is binary_batch else ""
        (folder / f"{name}{suffix}").write_bytes(write(ROWS[part], LABELS[part]))
    archive = shutil.make_archive(str(tmp_path / "cifar-10"), "gztar", tmp_path, folder.name)
    for path in (folder, tmp_path / archive, tmp_path):
        assert_clean(path)


def test_cifar100_gives_its_fine_labels(tmp_path):
    for form in ("python", "binary"):
        (tmp_path / form).mkdir()
    for name, part in (("train", slice(4)), ("test", slice(4, 6))):
        coarse, fine = [0] * len(ROWS[part]), LABELS[part]
        batch = {"data": ROWS[part], "fine_labels": fine, "coarse_labels": coarse}
        (tmp_path / "python" / name).write_bytes(pickle.dumps(batch))
        content = binary_batch(ROWS[part], np.column_stack([coarse, fine]))
        (tmp_path / "binary" / f"{name}.bin").write_bytes(content)
    assert_clean(tmp_path / "python")
    assert_clean(tmp_path / "binary")
    with pytest.raises(LutmuError, match="two sets of CIFAR batches"):
        read_data(tmp_path)


def test_a_pickle_runs_nothing(tmp_path):
    (tmp_path / "data_batch_1").write_bytes(f"cos\nmkdir\n(V{tmp_path}/made\ntR.".encode())
    with pytest.raises(LutmuError, match=r"data_batch_1 asks to run os\.mkdir"):
        read_data(tmp_path)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(("suffix", "write"), [("", python2_batch), (".bin", binary_batch)])
def test_a_cut_off_batch_is_named(tmp_path, suffix, write):
    (tmp_path / f"test_batch{suffix}").write_bytes(write(ROWS, LABELS)[:-100])
    with pytest.raises(LutmuError, match=f"test_batch{suffix} is cut off"):
        read_data(tmp_path)
