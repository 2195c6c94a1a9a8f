"""The SPMS table of soft PBE pseudopotentials: Shojaei, Pask, Medford and Suryanarayana, CPC 283, 108594 (2023).

Its files come with the package sparc-x-api, which is found through its metadata and never imported.
"""

import tomllib
from functools import cache
from importlib import metadata
from pathlib import Path

from ase.data import atomic_numbers

from albdft.errors import InputError

NAME = "spms"


def folder() -> Path:
    """Return the folder of the table's files, or raise an InputError if they are not installed."""
    try:
        return Path(str(metadata.distribution("sparc-x-api").locate_file("sparc/psp")))
    except metadata.PackageNotFoundError as error:
        raise InputError("the SPMS pseudopotentials are missing: install the package sparc-x-api") from error


def file_of(symbol: str) -> Path:
    """Return the table's file for an element."""
    files = sorted(folder().glob(f"{atomic_numbers[symbol]:02d}_{symbol}_*.psp8"))
    if not files:
        raise InputError(f"the SPMS table in {folder()} has no pseudopotential for {symbol}")
    return files[0]


@cache
def traits() -> dict[str, dict[str, float]]:
    """Return each element's `valence`, and its cutoff for each accuracy. This needs none of the files."""
    return tomllib.loads(Path(__file__).with_name("spms.toml").read_text(encoding="utf-8"))
