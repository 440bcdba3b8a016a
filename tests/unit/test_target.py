from functools import partial

import pytest

from benchmarks.clock import delay_without_wires
from benchmarks.synthetic_units import random_unit
from finn_lutmu import LutmuError
from finn_lutmu.design.cost import Cost
from finn_lutmu.unit.resources import least_slices
from finn_lutmu.unit.target import target_for

VERSAL = "xcvc1902-vsva2197-2MP-e-S xcv80-lsva4737-2MHP-e-s xcve2802-vsvh1760 xc2ve3858 xcvm1802"
PARTS = {
    ("amd", "7-series"): "xc7z020clg400-1 xc7a35ticsg324-1L xa7s25",
    ("amd", "ultrascale"): "xcku040-ffva1156-2-e xcvu440-flga2892",
    ("amd", "ultrascale+"): "xczu7ev-ffvc1156-2-e xcu250-figd2104 xck26-sfvc784 xcvu13p xcau15p",
    ("portable", "versal"): VERSAL,
    ("portable", "ecp5"): "LFE5U-85F 5CSEMA5F31C6",
}


@pytest.mark.parametrize("form", PARTS, ids=str)
def test_a_part_gets_its_family_and_the_datapath_that_it_has_cells_for(form):
    assert {target_for(part, "auto", 5)[:2] for part in PARTS[form].split()} == {form}


@pytest.mark.parametrize("part", VERSAL.split())
def test_the_amd_form_is_refused_on_versal(part):
    with pytest.raises(LutmuError, match=f"{part} is not one. Set datapath to"):
        target_for(part, "amd", 5)


def test_carry_cells_set_the_area_once_they_outnumber_the_slices_of_the_luts():
    few, many = Cost(800, carry4=100), Cost(800, carry4=400)
    assert (few.area, many.area) == (800, 1600)
    assert [least_slices(few, part) for part in ("xczu3eg", "xc7z020")] == [100, 200]
    assert [least_slices(many, part) for part in ("xczu3eg", "xc7z020")] == [200, 400]


@pytest.mark.slow
def test_yosys_finds_a_path_that_fills_the_period_and_none_that_exceeds_it():
    unit = partial(random_unit, 24, 2, table_bits=2, output_bits=2)
    assert 2.5 < delay_without_wires(unit, 5) <= 5
