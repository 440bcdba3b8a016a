"""Trains a peer on a table and writes its Verilog: `PYTHON peers.py hgq|xgboost SPLITS.npz DIR`.

It runs in an environment of its own, with hgq2, alkaid, qxgb and jax. Each size gets the design
that is best in validation, and a folder with its sources and what they give for the test split.
"""

import itertools
import os
import shutil
import sys
from pathlib import Path

import numpy as np

os.environ["KERAS_BACKEND"] = "jax"

LEAVES = 60, 150, 400, 1000  # of all boosted trees together
EBOPS = 300, 800, 2000, 5000  # HGQ's own measure of size
EPOCHS, BETAS = 2000, (2e-7, 1e-4)


def loss(scores, y, has_classes):
    return np.mean(np.logaddexp(0, scores) - y * scores if has_classes else (scores - y) ** 2)


def write(logic, scores, folder):
    from alkaid.codegen import RTLModel

    rtl = RTLModel(logic, folder / "project", "peer", latency_cutoff=5)
    rtl.write()
    for file in (folder / "project/src").rglob("*.v"):
        shutil.copy(file, folder)
    shutil.rmtree(folder / "project")
    np.savez(folder / "result.npz", scores=scores, latency=rtl.latency + 1)  # inputs too


def boosted(x, y, has_classes, out):
    """Leaves are rounded after each tree, so later trees make up for it."""
    import xgboost
    from alkaid.converter import trace_model
    from alkaid.trace import FVArray, trace

    low, high = np.quantile(x["train"], [0.005, 0.995], axis=0)
    best = {}
    for bits, depth, rate, step, least_gain in itertools.product(
        (6, 8), (3, 4, 6), (0.4, 0.8), (0.05, 0.15), (0, 5)
    ):
        step *= 3 if has_classes else 1
        codes = {
            k: np.floor((v - low) / (high - low) * 2**bits).clip(0, 2**bits - 1)
            for k, v in x.items()
        }
        sets = {key: xgboost.DMatrix(codes[key]) for key in ("train", "validation")}
        options = {"max_depth": depth, "eta": rate, "gamma": least_gain, "lambda": 5}
        model = xgboost.Booster(
            options | {"base_score": 0, "num_class": 1, "nthread": 1}, [sets["train"]]
        )
        sums, leaves = {key: np.zeros(len(y[key])) for key in sets}, 0
        for count in range(1, 200):
            given = 1 / (1 + np.exp(-sums["train"])) if has_classes else sums["train"]
            curvatures = given * (1 - given) if has_classes else np.ones_like(given)
            model.boost(sets["train"], count - 1, grad=given - y["train"], hess=curvatures)
            tree = model[count - 1 : count]
            if (leaves := leaves + tree.get_dump()[0].count("leaf=")) > LEAVES[-1]:
                break
            for key in sets:
                values = tree.inplace_predict(codes[key]).astype(float)
                sums[key] = sums[key] + np.round(values / step) * step
            found = loss(sums["validation"], y["validation"], has_classes)
            for most in (most for most in LEAVES if leaves <= most):
                if most not in best or found < best[most][0]:
                    best[most] = found, model[:count], codes, bits, step, sums["train"]
    for most, (_, model, codes, bits, step, sums) in best.items():

        def from_zero(values, step=step):
            return np.round(values / step) - np.round(values / step).min(), 0.0

        inputs = FVArray.new(len(low)).quantize(0, bits, 0).as_new()
        logic = trace(inputs, trace_model(model, inputs=inputs, leaf_quantizer=from_zero)[1])
        train, test = (step * logic.predict(codes[key]).ravel() for key in ("train", "test"))
        assert np.ptp(train - sums) < 1e-3, "the hardware is not the model"
        write(logic, test - np.mean(train - sums), out / f"{most} leaves")


def hgq(x, y, has_classes, out):
    """One run passes along the whole front, as the charge for size rises."""
    import keras
    from alkaid.converter import trace_model
    from alkaid.trace import trace
    from hgq.config import QuantizerConfig, QuantizerConfigScope
    from hgq.layers import QDense
    from hgq.regularizers import MonoL1
    from hgq.utils import trace_minmax
    from hgq.utils.sugar import BetaScheduler, FreeEBOPs

    keras.utils.set_random_seed(0)
    low, high = np.quantile(x["train"], [0.005, 0.995], axis=0)
    x = {key: values.clip(low, high) for key, values in x.items()}
    x = {k: np.float32((v - x["train"].mean(0)) / x["train"].std(0)) for k, v in x.items()}
    with (
        QuantizerConfigScope(place="weight", b0=6, i0=1, overflow_mode="SAT_SYM", br=MonoL1(1e-8)),
        QuantizerConfigScope(place="datalane", f0=5, i0=3, fr=MonoL1(1e-8)),
    ):
        first = QuantizerConfig("kif", "datalane", f0=6)
        layers = [
            QDense(48, "relu", iq_conf=first),
            QDense(24, "relu"),
            QDense(16, "relu"),
            QDense(1),
        ]
        model = keras.Sequential([keras.Input(low.shape), *layers])
    best = {}

    def keep(epoch, logs):
        for most in (most for most in EBOPS if logs["ebops"] <= most):
            if most not in best or logs["val_loss"] < best[most][0]:
                best[most] = logs["val_loss"], model.get_weights()

    batch, betas = 512, np.geomspace(*BETAS, EPOCHS)
    rates = keras.optimizers.schedules.CosineDecayRestarts(
        0.01, EPOCHS // 10 * (len(y["train"]) // batch + 1), t_mul=1.0, alpha=0.01
    )
    measure = (
        keras.losses.BinaryCrossentropy(True) if has_classes else keras.losses.MeanSquaredError()
    )
    model.compile(keras.optimizers.Adam(rates), measure, steps_per_execution=16)

    class Keeper(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs):
            scores = model.predict_on_batch(x["validation"]).ravel()
            keep(epoch, logs | {"val_loss": loss(scores, y["validation"], has_classes)})

    callbacks = [BetaScheduler(betas.__getitem__), FreeEBOPs(), Keeper()]
    model.fit(x["train"], y["train"][:, None], batch, EPOCHS, 0, callbacks)
    for most, (_, weights) in best.items():
        model.set_weights(weights)
        trace_minmax(model, np.concatenate([x["train"], x["validation"]]))
        logic = trace(*trace_model(model))
        write(logic, logic.predict(x["test"]).ravel(), out / f"{most} EBOPs")


if __name__ == "__main__":
    arrays = np.load(sys.argv[2])
    x, y = ({s: arrays[f"{a}_{s}"] for s in ("train", "validation", "test")} for a in "xy")
    {"hgq": hgq, "xgboost": boosted}[sys.argv[1]](
        x, y, bool(arrays["has_classes"]), Path(sys.argv[3])
    )
