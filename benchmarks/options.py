"""What every subject is told."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Row = dict[str, Any]  # its first column names it
Measured = tuple[str, Row]  # with the name of its table


@dataclass(frozen=True)
class Options:
    cases: Sequence[str] = ()
    mnist: Path | None = None
    cifar: Path | None = None
    imagenet: Path | None = None
    zoo: Path | None = None
    ecg: Path | None = None
    tables: Path | None = None
    peers: Path | None = None
    out: Path = Path("out/benchmarks")
    tiny: bool = False

    def wants(self, case: str) -> bool:
        return not self.cases or any(words in case for words in self.cases)

    def path(self, name: str) -> Path:
        if (path := getattr(self, name)) is None:
            raise SystemExit(f"this case needs --{name}")
        return path
