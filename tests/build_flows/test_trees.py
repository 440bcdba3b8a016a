"""From a table as people keep it to hardware, with no model."""

import json
import runpy
import subprocess

import numpy as np
import pandas as pd
import pytest
from finn.builder.build_dataflow import build_dataflow_cfg
from finn.builder.build_dataflow_config import DataflowBuildConfig
from sklearn.metrics import roc_auc_score

import finn_lutmu
from finn_lutmu import LutmuConfig, LutmuError, finn_compat
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.accelerator.vectors import made_up_inputs
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.model_files.onnx_files import load_model

pytestmark = pytest.mark.slow

PROGRAM = """
#include <stdio.h>
#include "lutmu_accelerator.h"
int main(void) {
  float row[LUTMU_ACCELERATOR_IN0_ELEMENTS];
  uint8_t frame[LUTMU_ACCELERATOR_IN0_BYTES];
  char name[20];
  while (scanf("%f %19s %f %f", row, name, row + 2, row + 3) == 4) {
    row[1] = lutmu_accelerator_category(1, name);
    lutmu_accelerator_pack_input(row, frame);
    fwrite(frame, 1, sizeof frame, stdout);
  }
  return 0;
}
"""


def flows(count, seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "bytes": random.lognormal(6, 3, count).round(),
            "service": random.choice(["http", "dns", 'a"b', "école", None], count),
            "delay": np.where(random.random(count) < 0.1, np.nan, random.normal(size=count)),
            "idle": 7,
            "remark": [f"row{place}" for place in range(count)],
        }
    )
    risk = np.log1p(table["bytes"]) / 2 - 5 + 3 * (table.service == "dns") + 3 * table.delay.isna()
    return table.assign(kind=np.where(risk + random.normal(0, 0.3, count) > 0, "attack", "normal"))


@pytest.fixture(scope="module")
def detector(tmp_path_factory):
    options = {"target_columns": "kind", "drop_columns": "remark", "max_false_positive_rate": "5%"}
    config = LutmuConfig(data=flows(3000, 0), max_lut=150, **options)
    folder = tmp_path_factory.mktemp("trees")
    return finn_lutmu.build_trees(config, folder), folder


def test_a_detector_keeps_its_budget_and_its_rate(detector):
    build, folder = detector
    report, fresh = json.loads((folder / "report/lutmu.json").read_text()), flows(3000, 1)
    is_attack, scores = fresh.kind == "attack", build.predict(fresh)[:, 0]
    assert build.class_names == ["attack", "normal"]
    assert 0.02 < np.mean(scores[~is_attack] < 0) < 0.09
    assert np.mean(scores[is_attack] < 0) > 0.9
    found = report["detection"]
    assert (found["name"], found["base"], report["hardware"]["whole_exact"]) == (
        "attack",
        None,
        None,
    )
    assert found["lutmu"]["auc"] == pytest.approx(roc_auc_score(is_attack, -scores), abs=0.02)
    assert report["hardware"]["whole_lutmu"]["cycles"] == 1
    assert report["goal"]["met"]
    assert "ROC" in (folder / "report/lutmu.html").read_text()


def test_python_the_header_the_driver_and_the_rtl_agree(detector, tmp_path):
    build, folder = detector
    rows = flows(200, 2)
    rows.loc[:9, "service"], rows.loc[5:14, "bytes"] = "unseen", np.nan
    rows.loc[20:22, "delay"] = -np.inf, 1e30, np.inf
    words = build.pack(rows).tobytes()
    assert np.array_equal(build.predict(rows, engine="rtl"), build.predict(rows))
    assert np.array_equal(build.predict(rows[:10].assign(service=None)), build.predict(rows[:10]))

    made_up = made_up_inputs(BatchGraph(load_model(folder / "lutmu_model.onnx")))
    assert len(np.unique(build.pack(made_up), axis=0)) > 50

    driver = runpy.run_path(str(folder / "accelerator/pynq_driver.py"))["Accelerator"](None)
    assert driver.pack(rows[rows.columns[::-1]]).tobytes() == words
    columns = driver.manifest["inputs"][0]["columns"]
    assert [column["bits"] for column in columns][1::2] == [3, 0]

    (tmp_path / "host.c").write_text(PROGRAM)
    flags = "-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Werror", f"-I{folder}/accelerator"
    subprocess.run(["gcc", *flags, "host.c"], cwd=tmp_path, check=True)
    text = "\n".join(" ".join(map(str, row[:4])) for row in rows.values).encode()
    assert subprocess.check_output([tmp_path / "a.out"], input=text) == words


def test_a_manifest_of_version_2_has_no_columns(detector, tmp_path):
    stored = json.loads((detector[1] / "accelerator/accelerator.json").read_text())
    del stored["categories"], stored["inputs"][0]["columns"]
    (tmp_path / "accelerator.json").write_text(json.dumps(stored | {"version": 2}))
    manifest = read_manifest(tmp_path)
    assert manifest["categories"] is manifest["inputs"][0]["columns"] is None


def test_finns_own_builder_takes_trees_for_two_targets_from_a_file(tmp_path):
    table = flows(1500, 0).drop(columns="kind")
    table = table.assign(size=np.log1p(table["bytes"]), wait=1000 * table.delay.fillna(-3) + 5e4)
    table.to_csv(path := tmp_path / "flows.csv", index=False, na_rep="?")
    config = LutmuConfig(
        data=path, target_columns=["size", "wait"], max_lut=400, max_accuracy_drop=60
    )
    finn_lutmu.save_trees(config, tmp_path / "trees.onnx")
    cfg = DataflowBuildConfig(
        output_dir=str(tmp_path / "out"),
        fpga_part="xc7z020clg400-1",
        synth_clk_period_ns=10,
        target_fps=10**8,
        generate_outputs=["estimate_reports"],
    )
    with finn_compat.silenced():
        build_dataflow_cfg(str(tmp_path / "trees.onnx"), finn_lutmu.add_lutmu_steps(cfg, config))
    targets = table[["size", "wait"]].values
    errors = finn_lutmu.load(tmp_path / "out").predict(table) - targets
    assert (errors.std(axis=0) < 0.2 * targets.std(axis=0)).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"target_columns": ()}, "with --target-column"),
        ({}, {"drop_columns": "remak"}, "no column 'remak'"),
        ({}, {"target_columns": "remark"}, "2 to 256 classes"),
        ({"kind": "normal"}, {}, "2 to 256 classes"),
        ({}, {"max_false_positive_rate": 0.001}, "show no rate below"),
        ({}, {"task": "values"}, "hold text"),
        ({}, {"positive_class": "atack"}, "no class 'atack'"),
        ({"idle": [*map(str, range(399)), "12 kg"]}, {}, "row 400: column 'idle' holds '12 kg'"),
        *(
            ({"idle": [form.format(n / 4) for n in range(400)]}, {}, "row 1: column 'idle' holds")
            for form in ("({})", "{}-", "${}", "{} ms", "{}%")
        ),
    ],
)
def test_a_mistake_is_named(change, options, message, tmp_path):
    config = LutmuConfig(
        data=flows(400, 0).assign(**change), **{"target_columns": "kind", **options}
    )
    with pytest.raises(LutmuError, match=message):
        finn_lutmu.save_trees(config, tmp_path / "trees.onnx")


def test_codes_that_begin_with_digits_are_categories(tmp_path):
    seats = [f"{n % 5 + 1}{'ABCDEF'[n % 6]}" for n in range(900)]
    table = pd.DataFrame({"seat": seats, "kind": ["ab"[seat == "3C"] for seat in seats]})
    build = finn_lutmu.build_trees(LutmuConfig(data=table, target_columns="kind"), tmp_path)
    assert ((build.predict(table)[:, 0] > 0) == (table.seat == "3C")).all()
