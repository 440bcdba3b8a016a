"""Builds and verifies a perceptron and a residual network with a checkout of upstream FINN.

    python tests/check_upstream.py PATH/TO/finn

Run it with a Python that has this plugin and FINN's dependencies, but not finn-plus.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path


def build_all(checkout, folder):
    import numpy as np

    from finn_lutmu import LutmuConfig, add_lutmu_steps, finn_compat
    from finn_lutmu.cli import main
    from tests.user_networks import ACCEPTED, VECTOR, UserNetwork, linear, perceptron

    # isort: split
    from finn.builder import build_dataflow, build_dataflow_config

    if checkout not in Path(build_dataflow.__file__).resolve().parents:
        sys.exit(f"FINN came from {build_dataflow.__file__}. Use a Python without finn-plus.")

    def by_command(source, data, out, backend):
        options = ["--epochs", "1", "--target-fps", "100000", "--backend", backend]
        return main(["build", str(source), "--data", str(data), "--out", str(out), *options])

    def by_script(source, data, out, backend):
        """With FINN's own default steps, which may be phases."""
        outputs = [build_dataflow_config.DataflowOutputType.ESTIMATE_REPORTS]
        cfg = build_dataflow_config.DataflowBuildConfig(str(out), 10.0, outputs)
        cfg.fpga_part, cfg.target_fps = "xczu7ev-ffvc1156-2-e", 100_000
        cfg.enable_build_pdb_debug = False
        cfg = add_lutmu_steps(cfg, LutmuConfig(data=data, epochs=1, backend=backend))
        with finn_compat.silenced():
            return build_dataflow.build_dataflow_cfg(str(source), cfg)

    networks = {
        "perceptron": UserNetwork(lambda: perceptron(linear(16, 5)), VECTOR),
        "residual": ACCEPTED["residual adds after one shared quantiser"],
    }
    for name, network in networks.items():
        (place := folder / name).mkdir()
        source, x, (scores,) = network.written(place, 600)
        np.savez(place / "data.npz", x_train=x, y_train=scores.argmax(axis=1))
        for build, backend in ((by_command, "rtl"), (by_script, "hls")):
            out = place / backend
            passed = not (
                build(source, place / "data.npz", out, backend) or main(["verify", str(out)])
            )
            report = passed and json.loads((out / "report/lutmu.json").read_text())
            yield f"{name}, {build.__name__}, {backend}", passed and report["accuracy"]["base"] == 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    checkout = parser.parse_args().checkout.resolve()
    if not (checkout / "src/finn/builder").is_dir():
        parser.error(f"{checkout} has no src/finn/builder. Give the top of a FINN checkout")
    if os.environ.get("FINN_ROOT") != str(checkout) or str(checkout / "src") not in sys.path:
        paths = checkout / "src", checkout / "deps/qonnx/src", Path(__file__).resolve().parents[1]
        path = os.pathsep.join([*map(str, paths), os.environ.get("PYTHONPATH", "")])
        environment = {**os.environ, "FINN_ROOT": str(checkout), "PYTHONPATH": path}
        environment.pop("XILINX_VIVADO", None)
        return subprocess.run([sys.executable, *sys.argv], env=environment).returncode
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FINN_BUILD_DIR"] = folder
        results = dict(build_all(checkout, Path(folder)))
    for name, passed in results.items():
        print(f"{'ok  ' if passed else 'FAIL'} {name}")
    return not all(results.values())


if __name__ == "__main__":
    sys.exit(main())
