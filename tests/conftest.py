import os
import tempfile

# The tests run in two processes, which would only fight over threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import platformdirs
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

import finn_lutmu  # noqa: F401  (registers the ops before any test imports FINN)

_scratch = tempfile.TemporaryDirectory(prefix="lutmu_tests_")
os.environ["FINN_BUILD_DIR"] = _scratch.name
# No simulator of an earlier run is reused. PyPI's Yosys and nextpnr need not be compiled again.
os.environ.setdefault("YOWASP_CACHE_DIR", platformdirs.user_cache_dir("YoWASP"))
os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="cache_", dir=_scratch.name)
os.environ.pop("LUTMU_CONFIG", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failure would take minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Or it would draw constants from whichever of our modules a worker happens to have imported.
providers.is_local_module_file = lambda _: False


@pytest.fixture(scope="session")
def digits(tmp_path_factory):
    """scikit-learn's 8x8 digits, as a .npz of 8-bit images."""
    from tests.networks import write_small_digits

    return write_small_digits(tmp_path_factory.mktemp("data") / "digits.npz")


@pytest.fixture(scope="session")
def mlp(tmp_path_factory, digits):
    """A trained 2-bit Brevitas perceptron for the digits, as an ONNX file."""
    from tests.networks import export_trained_mlp

    return export_trained_mlp(digits, tmp_path_factory.mktemp("model") / "mlp.onnx")


@pytest.fixture(scope="session")
def built(tmp_path_factory, mlp, digits):
    """The folder of a finished `lutmu build` of the perceptron. Copy it before changing it."""
    from finn_lutmu.cli import main

    out = tmp_path_factory.mktemp("build") / "out"
    arguments = ["--data", digits, "--out", out, "--layers", "all", "--epochs", "0"]
    assert main(["build", str(mlp), *map(str, arguments)]) == 0
    return out
