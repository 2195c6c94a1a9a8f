"""From the user's choice for an element to its pseudopotential. A file's format is told from its content."""

import gzip
import json
import re
import warnings
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from ase.data import atomic_numbers, chemical_symbols

from albdft.errors import InputError
from albdft.model.gth import builtin_pseudopotential, family_of
from albdft.model.pseudofiles import spms
from albdft.model.pseudofiles.abinit import read_abinit
from albdft.model.pseudofiles.cp2k import cp2k_entries, read_cp2k
from albdft.model.pseudofiles.functionals import usable_name
from albdft.model.pseudofiles.psml import read_psml
from albdft.model.pseudofiles.upf import read_upf
from albdft.model.pseudopotential import Pseudopotential
from albdft.model.text import NOT_UTF_8, decode, read_bytes

GTH = "gth"
TABLES = spms.NAME, GTH
_SIGNATURES = {
    "UPF": re.compile(r"<(PP_HEADER|PP_INFO|UPF\b|pp_header|pp_info)"),
    "PAW": re.compile(r"<paw_(setup|dataset)"),
    "PSML": re.compile(r"<(\w+:)?psml\b"),
    "ABINIT": re.compile(r"\A.*\n[ \t]*[\d.][\d.DdEe+-]*[ \t,]+[\d.].*\n[ \t]*\d+[ \t,]+-?\d+[ \t,]+-?\d"),
}
_READERS = {"UPF": read_upf, "PSML": read_psml, "ABINIT": read_abinit}
_TELLING_BYTES = 2**18  # The start of a file tells its format.
# A generator's output or a report may quote a whole pseudopotential.
_COMPANIONS = {".djrepo", ".djson", ".json", ".in", ".out", ".txt", ".md", ".html", ".pdf", ".png"}
_DOJO_LEVELS = {"md": "low", "normal": "normal", "tight": "high"}


def is_builtin_name(choice: str) -> bool:
    """Return whether the choice names a table, or a built-in variant such as "q3", rather than a file."""
    return choice in TABLES or re.fullmatch(r"q\d+", choice) is not None


def file_and_entry(choice: str) -> tuple[Path, str | None]:
    """Return the file that a choice names, and the entry if it is written as FILE:ENTRY."""
    file, _, entry = choice.rpartition(":")
    if file and entry and not Path(choice).is_file() and Path(file).is_file():
        return Path(file), entry
    return Path(choice), None


def _dojo_hints(path: Path, symbol: str) -> dict[str, float]:
    """Return PseudoDojo's cutoff for each accuracy, or nothing if there is none.

    PseudoDojo keeps its cutoffs beside the file: in a report of the same name, or in the table of the set.
    """
    for source in [path.with_suffix(".djrepo"), *sorted(path.parent.glob("*.djson"))]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            entry = json.loads(source.read_bytes())
            entry = entry["pseudos_metadata"][symbol] if source.suffix == ".djson" else entry
            if Path(entry["basename"]).stem == path.stem:
                return {accuracy: float(entry["hints"][level]["ecut"]) for accuracy, level in _DOJO_LEVELS.items()}
    return {}


def _format(text: str) -> str | None:
    """Return the name of the text's format, or None if it is no pseudopotential."""
    for name, signature in _SIGNATURES.items():
        if signature.search(text):
            return name
    return "CP2K" if cp2k_entries(text) else None


def _text(path: Path) -> str:
    """Return the text of a file, which may be compressed with gzip."""
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"cannot decompress {path}: it is damaged or cut short") from error
    text = decode(data)
    if text is None or not text.strip():
        raise InputError(f"cannot use {path}: {NOT_UTF_8 if text is None else 'it is empty'}")
    return text


def _parse(text: str, name: str, symbol: str, xc: str, entry: str | None) -> tuple[int, Pseudopotential]:
    """Return the atomic number and the pseudopotential, in whichever format the text is."""
    kind = _format(text)
    if kind is None:
        raise InputError("it is not a UPF, psp8, PSML, GTH or HGH file")
    if kind == "PAW":
        raise InputError("it is a PAW dataset, and only norm-conserving pseudopotentials are supported")
    if kind == "CP2K":
        return atomic_numbers[symbol], read_cp2k(text, name, symbol, xc, entry)
    if entry:
        raise InputError(f"it has no entry {entry}: only CP2K's tables have entries")
    return _READERS[kind](text, name)


@lru_cache(maxsize=128)
def _read(path: Path, symbol: str, xc: str, entry: str | None, version: tuple[int, int]) -> Pseudopotential:
    """Return the pseudopotential in a file. `version` tells a changed file from the one in the cache."""
    text = _text(path)
    try:
        element, pseudo = _parse(text, path.name, symbol, xc, entry)
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from error
    if element != atomic_numbers[symbol]:
        raise InputError(f"{path} is for {chemical_symbols[element]}, not {symbol}")
    if pseudo.functional is None:
        pseudo.notes += ("does not name its functional: make sure that xc is the one it was made with",)
    pseudo.cutoff_hints = _dojo_hints(path, symbol) or pseudo.cutoff_hints
    return pseudo


def read_pseudopotential(path: Path, symbol: str, xc: str = "lda", entry: str | None = None) -> Pseudopotential:
    """Return an element's pseudopotential from a file, and warn of each of its `notes`.

    From a CP2K table it takes the entry of that name, or else the one for the functional.
    """
    if not path.is_file():
        raise InputError(f"there is no pseudopotential file {path}, which was named for {symbol}")
    status = path.stat()
    pseudo = _read(path, symbol, xc, entry, (status.st_mtime_ns, status.st_size))
    for note in dict.fromkeys(pseudo.notes):
        warnings.warn(f"{pseudo.name} {note}", stacklevel=1)
    return pseudo


def _holds_pseudopotential(path: Path) -> bool:
    """Return whether a file starts as a pseudopotential does. One that cannot be read might."""
    try:
        with path.open("rb") as file:
            start = file.read(_TELLING_BYTES)
    except OSError:
        return True
    return _format(decode(start) or "") is not None


def _file_in(folder: Path, symbol: str) -> Path:
    """Return the one file for an element, named as in Si.upf, Si_ONCV_PBE-1.2.upf, Cu-sp.psp8 or 14si.4.hgh."""
    if not folder.is_dir():
        raise InputError(f"there is no folder of pseudopotentials {folder}")
    pattern = re.compile(rf"(\d+[-_]?)?{symbol}(?![a-z])", re.I)
    named = [path for path in sorted(folder.iterdir()) if pattern.match(path.name) and path.is_file()]
    files = [path for path in named if path.suffix.lower() not in _COMPANIONS]
    if len(named) > 1 or not files:
        recognised = [path for path in named if _holds_pseudopotential(path)]
        files = [path for path in recognised if path in files] or recognised or files
    if not files:
        raise InputError(f"{folder} has no pseudopotential whose name starts with {symbol}")
    if len(files) > 1:
        raise InputError(f"{folder} has several files for {symbol} ({', '.join(p.name for p in files)}): name one")
    return files[0]


def given_for(symbol: str, choice: str | Mapping[str, str] | None) -> str | None:
    """Return what the user chose for an element, if anything."""
    return choice if isinstance(choice, str) else (choice or {}).get(symbol)


def chosen_pseudopotential(symbol: str, xc: str, choice: str | Mapping[str, str] | None) -> Pseudopotential:
    """Return the pseudopotential that the user chose for an element, or else the default one for the functional.

    `choice` is a table's name, a folder, or by symbol a table's name, a built-in variant, a file or FILE:ENTRY.
    """
    name = given_for(symbol, choice)
    if name is None:
        name = spms.NAME if family_of(xc) == "pbe" and symbol in spms.traits() else GTH
    if name == spms.NAME:
        return read_pseudopotential(spms.file_of(symbol), symbol, xc)
    if is_builtin_name(name):
        return builtin_pseudopotential(symbol, family_of(xc), None if name == GTH else name)
    path, entry = (_file_in(Path(name), symbol), None) if isinstance(choice, str) else file_and_entry(name)
    return read_pseudopotential(path, symbol, xc, entry)


def functional_of(symbols: Iterable[str], choice: str | Mapping[str, str] | None) -> str:
    """Return the functional that the chosen pseudopotentials were made with, or PBE if none tells."""
    names: dict[str, str] = {}
    for symbol in symbols:
        if given_for(symbol, choice) is not None:
            pseudo = chosen_pseudopotential(symbol, "pbe", choice)
            try:
                names |= {usable_name(pseudo.functional): pseudo.name} if pseudo.functional else {}
            except InputError as error:
                raise InputError(f"{pseudo.name} was made with {pseudo.functional}, so set xc: {error}") from error
    if len(names) > 1:
        made = ", ".join(f"{name} with {xc}" for xc, name in names.items())
        raise InputError(f"the pseudopotentials were made with different functionals ({made}): set xc")
    return next(iter(names), "pbe")
