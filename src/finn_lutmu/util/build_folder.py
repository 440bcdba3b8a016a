"""Where things lie in a build's output folder."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class BuildFolder:
    root: Path

    @property
    def model(self) -> Path:
        return self.root / "lutmu_model.onnx"

    @property
    def report(self) -> Path:
        return self.root / "report" / "lutmu.json"

    @property
    def report_page(self) -> Path:
        return self.report.with_suffix(".html")

    @property
    def folding(self) -> Path:
        return self.root / "report" / "auto_folding_config.json"

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints"

    @property
    def hardware(self) -> Path:
        """A folder of sources for each node."""
        return self.root / "hardware"

    @property
    def samples(self) -> Path:
        """Real inputs for `lutmu verify`."""
        return self.hardware / "samples.npy"

    @property
    def exact_network(self) -> Path:
        """The whole network before substitution, for the steps that follow."""
        return self.root / "intermediate_models" / "lutmu_exact_network.onnx"

    @property
    def current_network(self) -> Path:
        """The whole network as the last LUT-MU step left it; FINN goes on with a partition."""
        return self.root / "intermediate_models" / "lutmu_network.onnx"
