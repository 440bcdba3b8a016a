import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# Runs after each notebook's cell of parameters. The kernel's folder holds digits.npz.
SMALL = """
DATA = "digits.npz"
BASE_EPOCHS, EPOCHS = 2, 1
SIZE = {"width": 4, "image_size": 8, "base_epochs": 1}
LENGTHS, TREE_DEPTHS, NETWORK_DEPTHS, DEPTHS = [16], [2], [3], [2]
FLOW, FLOWS = "perceptron3", ["resnet9"]
SEARCHED_LAYERS, GOAL = ["MVAU_2"], {"trials": 1, "max_lut": 1}  # out of reach: no second build
"""


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [output.data["image/png"] for output in outputs if "image/png" in output.get("data", {})]


@pytest.fixture(scope="module")
def kernel(tmp_path_factory, digits):
    """One for all notebooks, since importing FINN takes longer than most of them."""
    folder = tmp_path_factory.mktemp("notebooks")
    (folder / "digits.npz").symlink_to(digits)
    manager = KernelManager(transport="ipc", ip=str(folder / "kernel"))
    manager.start_kernel(cwd=str(folder))
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_as_many_plots_as_it_was_saved_with(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    saved = pictures(notebook)
    assert path.stat().st_size < 500_000
    assert not re.search(r'"output_type": "error"|\bdef |\bclass \w+[:(]', path.read_text())

    (parameters,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
    parameters.source = f"%reset -f\n{parameters.source}{SMALL}"
    client = NotebookClient(notebook, km=kernel, timeout=900)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert len(pictures(notebook)) == len(saved) > 0
