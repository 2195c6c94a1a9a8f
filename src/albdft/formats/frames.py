"""Text trajectories as a stream of frames: compressed or not, finished or still growing."""

import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from albdft.errors import InputError
from albdft.model.text import NOT_UTF_8

XYZ = "extxyz"
LAMMPS = "lammps-dump-text"
XDATCAR = "vasp-xdatcar"
_SIGNATURES = {
    LAMMPS: re.compile(r"^ITEM: TIMESTEP", re.MULTILINE),
    XDATCAR: re.compile(r"^\s*Direct\s+configuration=", re.MULTILINE),
    XYZ: re.compile(r"\A\s*\d+[ \t]*\n.*\n\s*[A-Za-z]\w*(\s+[-+.\d]\S*){3}"),
}
CUT_SHORT = "left out the last frame, which is incomplete"


def open_text(path: Path) -> IO[str]:
    """Open a file for streaming. Bytes that do not decode can only be in comments, so they are replaced."""
    from ase.io.formats import open_with_compression

    stream: Any = open_with_compression(str(path), "rb")
    return io.TextIOWrapper(stream, encoding="utf-8-sig", errors="replace")


def recognise(path: Path) -> str | None:
    """Return the format that the file's first lines show, since users give these files any name."""
    with open_text(path) as stream:
        head = stream.read(20_000)
    if re.match(r".{0,3}(\0[ -~\n]){4}", head, re.S):
        raise InputError(NOT_UTF_8)
    return next((name for name, signature in _SIGNATURES.items() if signature.search(head)), None)


def xyz_blocks(stream: IO[str], notes: list[str]) -> Iterator[str]:
    """Yield the text of each frame. ASE alone would stop without a word at a blank line between frames."""
    for line in stream:
        if not line.strip("\x1a \t\n"):
            continue
        if not line.strip().isdecimal():
            raise InputError(f"expected the number of atoms of the next frame, found {line.strip()[:40]!r}")
        rows = list(islice(stream, int(line) + 1))
        if len(rows) <= int(line) or _ends_early(rows[1:]):
            notes.append(CUT_SHORT)
            return
        yield line + "".join(rows)


def lammps_blocks(stream: IO[str], notes: list[str]) -> Iterator[str]:
    """Yield the text of each frame of a LAMMPS dump."""
    rows: list[str] = []
    for line in _filled(stream):
        if line.startswith("ITEM: TIMESTEP"):
            if rows:
                yield "".join(rows)
            rows = [line]
        elif rows:
            rows.append(line)
    header = next((index for index, row in enumerate(rows) if row.startswith("ITEM: ATOMS")), None)
    if header is None or len(rows) - header <= int(rows[3]) or _ends_early(rows[header + 1 :]):
        notes.append(CUT_SHORT)
    else:
        yield "".join(rows)


def xdatcar_blocks(stream: IO[str], notes: list[str]) -> Iterator[str]:
    """Yield each frame of an XDATCAR behind the latest header, which is repeated if the cell changes."""
    header = [stream.readline(), *islice(_filled(stream), 6)]
    if len(header) < 7 or not all(word.isdecimal() for word in header[6].split()):
        raise InputError("an XDATCAR needs the chemical symbols on line 6 and their counts on line 7")
    lines = _filled(stream)
    pending: list[str] = []
    for line in lines:
        if "configuration=" not in line:
            pending.append(line)
            continue
        if pending:
            header = ["title\n", *pending[-6:]]
            pending = []
        count = sum(map(int, header[6].split()))
        rows = list(islice(lines, count))
        if len(rows) < count or _ends_early(rows):
            pending = [line]
            break
        yield "".join([*header, line, *rows])
    if pending:
        notes.append(CUT_SHORT)


def decimals(number: str) -> int:
    """Return how many characters follow the decimal point."""
    return len(number.partition(".")[2])


def _filled(lines: Iterable[str]) -> Iterator[str]:
    return (line for line in lines if line.strip("\x1a \t\n"))


def _ends_early(rows: list[str]) -> bool:
    """Return whether the last row has no line end and lacks a column, or decimals that all other rows have."""
    if len(rows) < 2 or rows[-1].endswith("\n"):
        return False
    if len(rows[-1].split()) < len(rows[0].split()):
        return True
    *others, last = (decimals(row.split()[-1]) for row in rows if row.strip())
    if len(set(others)) != 1:
        return False
    agree_by_design = len(others) > 2 or others[0] > 4  # A few short numbers may agree by chance.
    return agree_by_design and last < others[0]
