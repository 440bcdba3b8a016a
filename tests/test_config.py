import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu import LayerConfig, LutmuConfig, LutmuError
from finn_lutmu.config import backend_of, options_of_layer, overlay

YAML = "data: sets/mnist\nlayers: all\ntree_depth: 3\noverrides:\n  MVAU_1: {codebooks: 16, S: 8}\n"
# A few hundred bytes that stand for 2**40 names.
ALIASES = [f"&a{level + 1} [*a{level}, *a{level}]" for level in range(40)]


@pytest.mark.parametrize(
    "content",
    [
        YAML.encode(),
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.replace("\n", " \r\n").replace("all", "ALL").replace("3", '"3"').encode(),
        YAML.replace("  MVAU", "\tMVAU").replace(": ", ":\xa0").encode(),
        b'{"data": "sets/mnist", "layers": "All ", "tree_depth": "3", "overrides": '
        b'{"MVAU_1": {"codebooks": 16.0, "S": 8}}}',
    ],
)
def test_a_file_gives_what_the_constructor_gives(tmp_path, content):
    (tmp_path / "lutmu.yaml").write_bytes(content)
    assert LutmuConfig.from_file(tmp_path / "lutmu.yaml") == LutmuConfig(
        data=tmp_path / "sets/mnist",
        layers="all",
        tree_depth=3,
        overrides={"MVAU_1": LayerConfig(codebooks=16, S=8)},
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tree_dept: 3", "unknown option 'tree_dept'. Did you mean 'tree_depth'"),
        ("overrides: {MVAU_1: {tablebits: 3}}", "overrides of MVAU_1: .* 'table_bits'"),
        ("tree_depth: 7", "'tree_depth' is '7', but should be less than or equal to 6"),
        ("epochs:", "'epochs' is empty"),
        ("max_lut:", "'max_lut' is empty"),
        ("data:", "'data' is empty"),
        ("table_bits: yes", "'table_bits' is 'yes', but should be a whole number"),
        ("learning_rate: yes", "'learning_rate' is 'yes', but should be a valid number"),
        ("max_lut: 50.000", "should be 50 or 50000"),
        ("max_lut: 1:30", "should be a whole number"),
        ("input_scale: 1,500", "should be 1.500 or 1500"),
        ("encode_early: later", "'encode_early' is 'later'"),
        ("target_fps: 1000", "Give --target-fps to `lutmu build`, or set target_fps"),
        ("ram_style: bram", "'distributed' or 'block'"),
        ("codebooks: 4\ncodebook_length: 8", "not both"),
        ("version: 3", "upgrade"),
        ("- a\n- b", "'option: value' pairs"),
        ("layers: [a", "syntax error"),
        ("overrides: {a: {S: 1}, a: {E: 2}}", "'a' is given twice"),
        ("data: !!python/name:os.system", "syntax error"),
        (f"layers: [&a0 [x], {', '.join(ALIASES)}]", "list of layer names"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, content, message):
    (tmp_path / "lutmu.yaml").write_text(content)
    with pytest.raises(LutmuError, match=f"lutmu.yaml.* {message}|lutmu.yaml: {message}"):
        LutmuConfig.from_file(tmp_path / "lutmu.yaml")


def test_a_json_file_is_checked_alike(tmp_path):
    path = tmp_path / "lutmu.JSON"
    path.write_text('{"tree_depth": 3, "overrides": null}', encoding="utf-16")
    assert LutmuConfig.from_file(path) == LutmuConfig(tree_depth=3, overrides={})
    path.write_text('{"tree_depth": 3, "tree_depth": 4}')
    with pytest.raises(LutmuError, match="'tree_depth' is given twice"):
        LutmuConfig.from_file(path)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        *((f"max_lut: {text}", 5000) for text in ("05000", "5e3", "5,000", "5 000", "5_000")),
        ("max_lut: 12.500\t# of the part's", 12500),
        ("max_lut: null", None),
        ("learning_rate: 1e-3", 0.001),
        ("learning_rate: 0,02", 0.02),
        ("max_accuracy_drop: 1.5 %", 1.5),
        ("target_columns: [no, 010, 1.50, 2024-01-01]", ("no", "010", "1.50", "2024-01-01")),
        ("module_prefix: on", "on"),
        ("flip: Yes", True),
        ("encode_early: off", False),
    ],
)
def test_each_option_reads_its_own_text(tmp_path, line, meant):
    (tmp_path / "lutmu.yaml").write_text(line)
    assert getattr(LutmuConfig.from_file(tmp_path / "lutmu.yaml"), line.split(":")[0]) == meant


@given(st.integers(0, 10**12), st.sampled_from([",", " ", "'", "_", ""]))
def test_a_whole_number_is_read_however_it_is_grouped(number, separator):
    assert LutmuConfig(max_lut=f"{number:,}".replace(",", separator)).max_lut == number


def test_a_file_of_version_1_builds_what_it_built(tmp_path):
    path = tmp_path / "lutmu.yaml"
    path.write_text("encode_early: true\nram_style: ultra\noverrides: {a: {split_values: auto}}")
    options = options_of_layer(LutmuConfig.from_file(path), "a")
    assert (options.split_values, options.ram_style) == ("shared", "block")
    path.write_text("version: 2\nencode_early: true")
    assert LutmuConfig.from_file(path).split_values == "auto"


def test_either_way_of_cutting_codebooks_replaces_the_other():
    flow = LutmuConfig(layers="all", overrides={"a": {"codebooks": 4, "S": 2}})
    kept = options_of_layer(overlay(flow, LutmuConfig(tree_depth=2)), "a")
    assert (kept.codebooks, kept.codebook_length, kept.tree_depth) == (4, None, 2)
    replaced = options_of_layer(overlay(flow, LutmuConfig(codebook_length=5)), "a")
    assert (replaced.codebooks, replaced.codebook_length, replaced.S) == (None, 5, 2)


@pytest.mark.parametrize(
    ("options", "backend"),
    [
        ({}, "hls"),
        ({"max_lut": 900}, "rtl"),
        ({"max_lut": 900, "shrink": False}, "hls"),
        ({"max_lut": 900, "backend": "hls"}, "hls"),
        ({"max_latency": 9}, "rtl"),
        ({"exact": True}, "rtl"),
    ],
)
def test_a_default_that_is_written_out_changes_no_backend(options, backend):
    config = LutmuConfig(**options)
    assert backend_of(config) == backend_of(LutmuConfig(**config.model_dump())) == backend
    assert backend_of(LutmuConfig(**LutmuConfig().model_dump() | options)) == backend
