"""Keeps each finished measurement in a file, so that a search can stop and go on."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from finn_lutmu.util.atomic import write_json

JOURNAL_VERSION = 2


@dataclass(frozen=True)
class Journal:
    folder: Path
    subject: bytes  # a digest of the model and the data

    def recall(self, question: object, measure: Callable[[], Any]) -> Any:
        """The stored answer to this question, or else a new one. Either has been through JSON."""
        asked = json.dumps([JOURNAL_VERSION, version("finn-lutmu"), question], sort_keys=True)
        digest = hashlib.sha256(self.subject + asked.encode()).hexdigest()
        path = self.folder / f"{digest[:20]}.json"
        try:
            return json.loads(path.read_bytes())["answer"]
        except (FileNotFoundError, ValueError, LookupError, TypeError):  # damaged counts as absent
            pass
        answer = measure()
        write_json(path, {"version": JOURNAL_VERSION, "answer": answer})
        return json.loads(json.dumps(answer))
