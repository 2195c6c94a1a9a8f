"""The pseudopotential files that another code's input names, and the functional that they imply."""

import re
from collections.abc import Sequence
from pathlib import Path

from albdft.errors import InputError
from albdft.formats import labels
from albdft.formats.account import Account

_HEAD = 200_000  # bytes; a header follows the generator's notes


def take_functional(name: str | int, origin: str, account: Account) -> None:
    """Take a functional as Quantum ESPRESSO or a pseudopotential spells it, or by ABINIT's number, or refuse it."""
    from albdft.model.pseudofiles import functionals  # It loads much of the engine.

    label = functionals.from_abinit(name) if isinstance(name, int) else name
    try:
        account.take("xc", functionals.usable_name(label or ""), origin)
    except InputError as error:
        cause = f" ({error})" if str(error).startswith("libxc") else ""
        account.lack(origin, f"the functional {label}{cause}", "xc")


def take_pseudopotentials(
    symbols: Sequence[str], files: Sequence[Path], origin: str, has_functional: bool, account: Account
) -> bool:
    """Return whether the files are used, which they are if albdft can read them all.

    Unless the input `has_functional`, it is that of the files, as in pw.x and ABINIT.
    """
    functionals = {_upf_field(file, "functional", r"^(.{20}).*Exchange-Correlation") for file in files}
    problem = None
    try:
        functionals |= {_readable_functional(symbol, file) for symbol, file in zip(symbols, files, strict=True)}
        if len(set(zip(symbols, files, strict=True))) > len(set(symbols)):
            raise InputError("albdft takes one for each element")
    except InputError as error:
        problem = str(error)
    if not has_functional:
        _take_shared_functional(sorted(name for name in functionals if name), account)
    if problem is None:
        chosen = {symbol: str(file.absolute()) for symbol, file in zip(symbols, files, strict=True)}
        account.take("pseudopotentials", chosen, origin)
        return "pseudopotentials" not in account.options
    is_settled = has_functional or "xc" in account.settings or "xc" in account.options
    functional = "" if is_settled else ", and PBE in the place of their functional (see --xc)"
    if "pseudopotentials" not in account.options:
        account.warn(f"albdft takes its own pseudopotentials and cutoff{functional}, because {problem}")
    elif not is_settled:
        account.warn(f"albdft takes the functional of the pseudopotentials that replace its own, because {problem}")
    return False


def valence(symbol: str, account: Account) -> float:
    """Return the valence of the pseudopotential that the file and the options leave an element with."""
    from albdft.model.functionals import checked_name  # They load much of the engine.
    from albdft.model.pseudofiles.loading import chosen_pseudopotential

    chosen = {**account.settings, **account.options}
    return chosen_pseudopotential(symbol, checked_name(chosen.get("xc", "pbe")), chosen.get("pseudopotentials")).valence


def upf_element(file: Path) -> str | None:
    """Return the element of a UPF file of any kind, or None if there is no such file."""
    symbol = (_upf_field(file, "element", r"^\s*(\w+)\s+Element\b") or "").capitalize()
    return symbol if labels.is_element(symbol) else None


def _take_shared_functional(names: list[str], account: Account) -> None:
    found = set()
    for name in names:
        take_functional(name, "the pseudopotentials", account)
        found.add(account.settings.get("xc"))
    if len(found) > 1:
        account.lack("its set of pseudopotentials", f"several functionals at once ({', '.join(names)})", "xc")


def _readable_functional(symbol: str, file: Path) -> str | None:
    """Return the functional of a pseudopotential that albdft can use, or raise an InputError that says why not."""
    if not file.is_file():
        raise InputError(f"there is no file {file}")
    from albdft.model.pseudofiles.loading import read_pseudopotential  # It loads much of the engine.

    return read_pseudopotential(file, symbol).functional


def _upf_field(file: Path, name: str, in_version_1: str) -> str | None:
    """Return a field of a UPF header. Ultrasoft and PAW files, which albdft cannot use, have them too."""
    if not file.is_file():
        return None
    with file.open("rb") as stream:
        header = re.split("(?i)<PP_HEADER", stream.read(_HEAD).decode("latin-1"), maxsplit=1)[1:]
    for pattern in (rf"""\b{name}\s*=\s*["']([^"']*)""", rf"<{name}>([^<]*)", in_version_1):
        if header and (found := re.search(pattern, header[0][:5000], re.M)):
            return found[1].strip()
    return None
