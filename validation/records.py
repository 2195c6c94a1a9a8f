"""Results kept in a JSON file as they come, so that a long script can be stopped and started again."""

import json
import platform
import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from albdft.runs.files import write_text


def _processor() -> str:
    """A virtual machine gives several generations one name, so the family and the model follow it."""
    cpuinfo = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    fields = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)", cpuinfo, re.MULTILINE))
    name = fields.get("model name", platform.machine())
    if "cpu family" in fields and "model" in fields:
        name += f" family {fields['cpu family']} model {fields['model']}"
    return name + (" (AVX-512)" if "avx512f" in cpuinfo else " (AVX2)" if "avx2" in cpuinfo else "")


def provenance() -> dict[str, str]:
    """The processor of a measurement with the kernels that BLAS takes on it, and the last commit of the source."""
    git = ["git", "-C", str(Path(__file__).parent)]
    last_change = [*git, "log", "-1", "--format=%h", "--", "../src"]
    commit = subprocess.run(last_change, capture_output=True, text=True).stdout.strip()
    changed = subprocess.run([*git, "diff", "--quiet", "HEAD", "--", "../src"], capture_output=True).returncode
    kernels = sorted(
        {library.get("architecture", "") for library in threadpool_info() if library["user_api"] == "blas"}
    )
    return {
        "commit": commit + (" with changes" if changed else ""),
        "processor": _processor(),
        "blas": " ".join(kernels),
    }


class Records:
    def __init__(self, path: Path) -> None:
        self._path = path

    def all(self) -> dict[str, Any]:
        return json.loads(self._path.read_text()) if self._path.exists() else {}

    def get(self, name: str, measure: Callable[[], Any]) -> Any:
        """Measures only what the file lacks. Delete the file, or an entry, to measure again."""
        if name not in self.all():
            origin = provenance()
            value = measure()
            if isinstance(value, dict):
                value = value | origin
            rows = [f" {json.dumps(key)}: {json.dumps(row)}" for key, row in (self.all() | {name: value}).items()]
            self._path.parent.mkdir(exist_ok=True)
            write_text(self._path, "{\n" + ",\n".join(rows) + "\n}\n")
        value = self.all()[name]
        print(f"{name}: {json.dumps(value)[:600]}", flush=True)
        return value
