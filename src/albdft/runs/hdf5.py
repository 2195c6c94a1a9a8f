"""Named values in an HDF5 group: a string dataset `json`, and a subgroup `arrays` of checksummed datasets."""

import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np

from albdft.errors import InputError

if TYPE_CHECKING:
    import h5py


def to_json(value: Any, indent: int | None = None) -> str:
    """Return JSON text for a value that may hold NumPy's arrays and numbers. Floats come back exactly."""
    return json.dumps(value, indent=indent, default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else type(value).__name__


class PatientFile(io.FileIO):
    """A new file that keeps the error of a failed write for `check`, because HDF5 does not recover from one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self._noting_failure():
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    def check(self) -> None:
        if self._failure:
            raise self._failure


def write_group(group: "h5py.Group", shares: Iterator[Mapping[str, Any]], stream: PatientFile) -> None:
    """Write the values of all shares, with only one share in memory at a time. The first of a name counts."""
    datasets = group.create_group("arrays")
    others: dict[str, Any] = {}
    for share in shares:
        for name, value in share.items():
            quoted = quote(name, safe="")  # Or a "/" would make a subgroup.
            if not isinstance(value, np.ndarray):
                others.setdefault(name, value)
            elif quoted not in datasets:
                datasets.create_dataset(quoted, data=value, fletcher32=value.size > 1)  # A checksum needs chunks.
                stream.check()
    group["json"] = to_json(others)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report a failure to read as damage of this file."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged or is not an albdft checkpoint: {error}") from error


class StoredGroup(Mapping[str, Any]):
    """The values of a group in an open file. An array is read each time that it is asked for."""

    def __init__(self, group: "h5py.Group", path: Path) -> None:
        self._path = path
        self._others = json.loads(group["json"][()])
        self._arrays = group["arrays"]
        self._quoted = {unquote(name): name for name in self._arrays}

    def __getitem__(self, name: str) -> Any:
        if name not in self._quoted:
            return self._others[name]
        with blaming(self._path):
            return self._arrays[self._quoted[name]][...]

    def __contains__(self, name: object) -> bool:
        return name in self._quoted or name in self._others

    def __iter__(self) -> Iterator[str]:
        return iter([*self._others, *self._quoted])

    def __len__(self) -> int:
        return len(self._others) + len(self._quoted)
