"""Random sparse units in Python, C++ and both RTL forms, and what they cost."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.matrix import LookupUnit
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.estimate.lookup_layers import cheapest_folding
from finn_lutmu.unit.layout import shape_of
from finn_lutmu.unit.leaves import inputs_for_every_leaf
from finn_lutmu.unit.lowering import Lowering
from finn_lutmu.unit.resources import unit_cost
from finn_lutmu.unit.rtl_sources import parameter_files
from finn_lutmu.unit.shape import divisors
from tests.accelerator.stage_bench import check_stage
from tests.cases import PART, Case
from tests.eda.simulators import run_in_hardware


def sparse_case(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    codebooks, outputs, folded = pick(1, 6, 12, 20), pick(4, 6, 9), seed % 2
    return Case(
        pick(7, 24),
        outputs,
        codebooks,
        pick(1, 3, 4, 5, 6),
        pick("BINARY", "BIPOLAR", "INT3", "UINT8", "INT8"),
        pick(None, "BINARY", "BINARY", "BIPOLAR", "INT2"),
        S=pick(*divisors(codebooks)[:3]) if folded else 1,
        E=pick(*divisors(outputs)[:2]) if folded else 1,
        table_bits=pick(1, 2, 2, 4),
        ram_style=pick("auto", "auto", "block"),
        reads="anywhere",
        seed=seed,
        density=pick(0.1, 0.4, 0.8),
        by_level=pick(False, True, True),
    )


def check_every_form(case):
    unit = case.unit()
    x = np.concatenate([case.samples(20)[:, 0, 0], inputs_for_every_leaf(unit)])
    expected = case.expected(x)
    assert np.array_equal(unit(x), expected)
    with tempfile.TemporaryDirectory() as folder:
        model = case.model("hls")
        op = getCustomOp(model.graph.node[0])
        op.set_nodeattr("code_gen_dir_ipgen", folder)
        op.code_generation_ipgen(model, PART, 5.0)
        assert np.array_equal(run_in_hardware(op, x), expected)
    for datapath, clock_ns in zip(("amd", "portable"), (3, 9)[:: (-1) ** case.seed], strict=True):
        shape = replace(op.unit_shape(), datapath=datapath, clock_ns=clock_ns)
        source = Stream(unit.input_type, shape.inputs // shape.beats, shape.beats)
        with tempfile.TemporaryDirectory() as folder:
            stage = LookupUnit(source, unit, shape, unit.output_type)
            check_stage(stage, x, expected, Path(folder))


@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(0, 2**20).map(sparse_case))
def test_all_forms_of_a_sparse_unit_equal_the_reference(case):
    check_every_form(case)


@pytest.mark.slow
@pytest.mark.parametrize(("clock_ns", "cycles"), [(2, 2), (10, 1)])
def test_a_block_rom_in_pieces_has_an_output_register_only_at_a_fast_clock(
    clock_ns, cycles, tmp_path
):
    case = Case(8, 96, 2, 4, "BINARY", "UINT2", table_bits=6, reads="in order")
    unit, x = case.unit(), case.samples(2)[:, 0, 0]
    shape = replace(shape_of(unit), E=96, ram_style="block", clock_ns=clock_ns)
    ((_, rom),) = Lowering(shape).tables
    assert (rom.pieces, rom.ready(shape.target).cycles) == (3, cycles)
    stage = LookupUnit(Stream(unit.input_type, 8, 1), unit, shape, unit.output_type)
    check_stage(stage, x, case.expected(x), tmp_path)


def first_layer(density=0.08):
    options = {"table_bits": 2, "reads": "anywhere", "density": density, "by_level": True}
    return Case(784, 120, 140, 5, "UINT8", "BINARY", **options)


def test_a_sparse_unit_costs_only_what_it_reads():
    sparse = shape_of(first_layer().unit())
    unread = np.pad(sparse.entry_bits, ((0, 60), (0, 0)))
    longer = replace(sparse, codebooks=200, entry_bits=unread)
    assert unit_cost(longer) == unit_cost(sparse)
    dense = replace(sparse, entry_bits=None)
    assert unit_cost(sparse).lut < unit_cost(dense).lut / 8


def test_a_split_in_the_middle_of_the_range_is_a_wire():
    case = first_layer()
    case.values[:] = 126  # all eight bits matter, which takes two LUTs
    awkward = unit_cost(shape_of(case.unit())).lut
    case.values[:] = 127
    pixels = np.unique(case.dims[case.entry_bits.any(axis=1)])
    assert awkward - unit_cost(shape_of(case.unit())).lut == 2 * len(pixels)


def test_a_very_sparse_unit_is_cheapest_unfolded_even_at_a_lower_rate():
    sparse = shape_of(first_layer(0.03).unit())
    assert cheapest_folding(sparse, 4).cycles == 1
    assert cheapest_folding(replace(sparse, entry_bits=None), 4).cycles == 4


def test_a_stored_unit_has_the_shape_of_its_description():
    case = first_layer()
    assert getCustomOp(case.model().graph.node[0]).unit_shape() == shape_of(case.unit())


def test_every_rom_fits_one_block_and_every_parameter_fits_vivado():
    case = Case(36, 256, 18, 4, "UINT2", "UINT8", S=9, E=256, table_bits=8, ram_style="block")
    shape = getCustomOp(case.model("rtl").graph.node[0]).unit_shape()
    core = parameter_files("unit", case.unit(), shape)["unit_core.sv"]
    blocks = re.findall(r"lutmu_block_rom #\(.*?ADDRESS_BITS\((\d+)\), .WIDTH\((\d+)\)", core)
    bits = [2 ** int(address_bits) * int(width) for address_bits, width in blocks]
    assert max(bits) <= 36 * 1024
    assert sum(-(-size // (18 * 1024)) for size in bits) == unit_cost(shape).bram18
    assert sum(bits) < 1.15 * shape.table_size_bits
    ((nodes, top),) = re.findall(r"\[(\d+):0\]\[(\d+):0\] THRESHOLDS\d+\[1\]\[256\]", core)
    assert (int(nodes) + 1) * (int(top) + 1) < 10_000
