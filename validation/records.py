"""Results kept in a JSON file as they come, so that a long script can be stopped and started again."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from albdft.workflows.files import write_text


class Records:
    def __init__(self, path: Path) -> None:
        self._path = path

    def all(self) -> dict[str, Any]:
        return json.loads(self._path.read_text()) if self._path.exists() else {}

    def get(self, name: str, measure: Callable[[], Any]) -> Any:
        """Measures only what the file lacks. Delete the file, or an entry, to measure again."""
        if name not in self.all():
            value = measure()
            rows = [f" {json.dumps(key)}: {json.dumps(row)}" for key, row in (self.all() | {name: value}).items()]
            self._path.parent.mkdir(exist_ok=True)
            write_text(self._path, "{\n" + ",\n".join(rows) + "\n}\n")
        value = self.all()[name]
        print(f"{name}: {json.dumps(value)[:600]}", flush=True)
        return value
