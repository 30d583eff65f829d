"""Each result goes to the disk as soon as it is known, so a run that is cut off loses none."""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

RUNNING, PASSED, FAILED, SKIPPED = "running", "passed", "failed", "skipped"
END = "end"
"""The name of the entry that says that a part has no more checks."""


@dataclass(frozen=True)
class Entry:
    name: str
    status: str
    cells: dict[str, str] = field(default_factory=dict)
    detail: str = ""
    time: float = field(default_factory=time.time)


class Journal:
    """The entries of one part, a line each. The last one with a name counts."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, entry: Entry) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(f"\n{json.dumps(asdict(entry))}")

    def read(self) -> dict[str, Entry]:
        entries = {}
        for line in self.path.read_text("utf-8").splitlines() if self.path.exists() else ():
            with suppress(json.JSONDecodeError):  # A line may have been cut off.
                entry = Entry(**json.loads(line))
                entries[entry.name] = entry
        return entries

    def with_status(self, *statuses: str) -> list[Entry]:
        entries = self.read().values()
        return [entry for entry in entries if entry.status in statuses and entry.name != END]

    @property
    def done(self) -> set[str]:
        return {entry.name for entry in self.with_status(PASSED, FAILED, SKIPPED)}

    @property
    def has_ended(self) -> bool:
        return END in self.read()
