from unittest.mock import Mock

import pytest

from finn_lutmu.eda import yosys

REGISTER = """module top (input clk, input [{0}:1] d, output logic [{0}:1] q);
  always_ff @(posedge clk) q <= d;
endmodule
"""


@pytest.mark.slow
def test_yosys_runs_again_only_for_sources_that_changed(tmp_path, monkeypatch):
    def flip_flops(bits):
        (tmp_path / "top.sv").write_text(REGISTER.format(bits))
        return yosys.synthesise(tmp_path, ["top"])[0].ff

    assert flip_flops(3) == 3
    monkeypatch.setattr(yosys, "run_tool", runs := Mock(wraps=yosys.run_tool))
    assert (flip_flops(3), runs.call_count) == (3, 0)
    assert (flip_flops(5), runs.call_count) == (5, 1)
