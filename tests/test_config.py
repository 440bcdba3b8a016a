import pytest

from finn_lutmu import LayerConfig, LutmuConfig, LutmuError
from finn_lutmu.config import options_of_layer, overlay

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
        ("tree_depth: 7", "'tree_depth' is 7, but should be less than or equal to 6"),
        ("epochs:", "'epochs' is empty"),
        ("table_bits: yes", "'table_bits' is True"),
        ("ram_style: bram", "'distributed', 'block' or 'ultra'"),
        ("codebooks: 4\ncodebook_length: 8", "not both"),
        ("version: 2", "upgrade"),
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
    path.write_text('{\n"data": "données"}', encoding="cp1252")
    with pytest.raises(LutmuError, match="not UTF-8 text in line 2"):
        LutmuConfig.from_file(path)


def test_either_way_of_cutting_codebooks_replaces_the_other():
    flow = LutmuConfig(layers="all", overrides={"a": {"codebooks": 4, "S": 2}})
    kept = options_of_layer(overlay(flow, LutmuConfig(tree_depth=2)), "a")
    assert (kept.codebooks, kept.codebook_length, kept.tree_depth) == (4, None, 2)
    replaced = options_of_layer(overlay(flow, LutmuConfig(codebook_length=5)), "a")
    assert (replaced.codebooks, replaced.codebook_length, replaced.S) == (None, 5, 2)
