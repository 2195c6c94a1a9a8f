"""Quantum ESPRESSO's Unified Pseudopotential Format, versions 1 and 2. Real files are seldom well-formed XML."""

import re

import numpy as np
from ase.data import atomic_numbers

from albdft.errors import InputError
from albdft.model.pseudofiles.numbers import check_mesh, number, numbers, whole
from albdft.model.pseudopotential import Pseudopotential
from albdft.model.tabulated import RadialTables, TabulatedPseudopotential

_RYDBERG = 0.5
_FUNCTIONALS = {
    "lda": ("PZ", "LDA", "SLA PZ"),
    "pw92": ("PW", "SLA PW"),
    "pbe": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "pbesol": ("PBESOL", "SLA PW PSX PSC"),
}
_INSIDE_TAG = r"""((?:[^>"']|"[^"]*"|'[^']*')*)"""


def _attributes(inside: str) -> dict[str, str]:
    return {
        name.lower(): value.strip() for name, _, value in re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", inside, re.S)
    }


def _sections(text: str, name: str) -> list[tuple[dict[str, str], str]]:
    """The attributes and the body of each tag with this name, numbered or not."""
    found = []
    for tag in re.finditer(rf"<({name}(?:\.[\d*]+)?)(?=[\s/>]){_INSIDE_TAG}>", text):
        end = tag.end() if tag[2].endswith("/") else text.find(f"</{tag[1]}", tag.end())
        if end < 0:
            raise InputError(f"the file ends inside <{tag[1]}>")
        found.append((_attributes(tag[2]), text[tag.end() : end]))
    return found


def _section(text: str, name: str) -> tuple[dict[str, str], str]:
    for found in _sections(text, name):
        return found
    raise InputError(f"<{name}> is missing: the file may be cut short")


def _is_true(word: str) -> bool:
    return word.strip(". ").lower() in ("t", "true")


def _positional_header(body: str) -> dict[str, str]:
    """Version 1's, under the names of version 2."""
    lines = [line for line in body.splitlines() if line.strip()]
    if len(lines) < 11 or len(lines[10].split()) < 2:
        raise InputError("<PP_HEADER> is incomplete")
    rows = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "wfc_cutoff": 7, "mesh_size": 9}
    functional = " ".join(re.split("exchange", lines[4], flags=re.I)[0].split()[:4])
    return {name: lines[row].split()[0] for name, row in rows.items()} | {
        "functional": functional,
        "number_of_proj": lines[10].split()[1],
    }


def _refuse_other_kinds(header: dict[str, str], text: str) -> None:
    kind = header.get("pseudo_type", "NC").upper()
    kinds = {
        "a PAW dataset": kind == "PAW" or _is_true(header.get("is_paw", "")),
        "an ultrasoft pseudopotential": kind in ("US", "USPP") or _is_true(header.get("is_ultrasoft", "")),
        "a spin-orbit pseudopotential": _is_true(header.get("has_so", ""))
        or ("<PP_ADDINFO" in text and "has_so" not in header),
        "a bare Coulomb potential": kind == "1/R" or _is_true(header.get("is_coulomb", "")),
    }
    for name, found in kinds.items():
        if found:
            raise InputError(f"it is {name}, and only scalar norm-conserving pseudopotentials are supported")


def _functional(label: str) -> str | None:
    words = " ".join(word for word in re.split(r"[\s+-]+", label.upper()) if word not in ("", "NOGX", "NOGC"))
    return next((name for name, labels in _FUNCTIONALS.items() if words in labels), words or None)


def _projector(attributes: dict[str, str], body: str, size: int, place: str) -> tuple[int, np.ndarray, int]:
    """l, r β(r), and the points that count."""
    if "angular_momentum" in attributes:
        ell, words = attributes["angular_momentum"], body.split()
        used = int(number(attributes.get("cutoff_radius_index", "0"), place))
        values = numbers(words, min(size, max(used, len(words))) if used > 0 else size, place)
    else:  # "index l", then the number of points, then the points
        lines = [line.split() for line in body.splitlines() if line.strip()]
        if len(lines) < 3 or not re.fullmatch(r"\d+ \d", " ".join(lines[0][:2])):
            raise InputError(f"{place} does not give its angular momentum")
        ell, used = lines[0][1], whole(number(lines[1][0], place), place, 10**6)
        values = numbers([word for line in lines[2:] for word in line], min(used, size), place)
    return (
        whole(number(ell, place), f"{place}, l", 3),
        np.pad(values, (0, size - len(values))),
        used if used > 0 else size,
    )


def _coupling(body: str, count: int, positional: bool) -> np.ndarray:
    if not positional:
        return numbers(body.split(), count**2, "<PP_DIJ>").reshape(count, count)
    coupling, lines = np.zeros((count, count)), [line.split() for line in body.splitlines() if line.strip()] or [[]]
    entries = whole(numbers(lines[0], 1, "<PP_DIJ>")[0], "<PP_DIJ>", len(lines) - 1)
    for i, j, value in (numbers(line, 3, "<PP_DIJ>") for line in lines[1 : 1 + entries]):
        i, j = (whole(index, "<PP_DIJ>", count, 1) - 1 for index in (i, j))
        coupling[i, j] = coupling[j, i] = value
    return coupling


def _channels(text: str, count: int, size: int, positional: bool) -> list[tuple[int, np.ndarray, np.ndarray]]:
    if not count:
        return []
    sections = _sections(text, "PP_BETA")[:count]
    if len(sections) < count:
        raise InputError(f"there are {len(sections)} of {count} <PP_BETA>: the file may be cut short")
    ells, rows, used = zip(
        *(_projector(*found, size, f"<PP_BETA> {n}") for n, found in enumerate(sections, 1)), strict=True
    )
    values, coupling = (
        np.array(rows)[:, : max(used)],
        _RYDBERG * _coupling(_section(text, "PP_DIJ")[1], count, positional),
    )
    groups = {ell: np.flatnonzero(np.equal(ells, ell)) for ell in sorted(set(ells))}
    return [(ell, values[group], coupling[np.ix_(group, group)]) for ell, group in groups.items()]


def read_upf(text: str, name: str) -> tuple[int, Pseudopotential]:
    """The atomic number, and the pseudopotential."""
    text = re.sub(r"<PP_INFO.*?</PP_INFO\s*>|<!--.*?-->", "", text, flags=re.S)
    attributes, body = _section(text, "PP_HEADER")
    header = attributes or _positional_header(body)
    _refuse_other_kinds(header, text)

    def entry(key: str) -> float:
        if key not in header:
            raise InputError(f"<PP_HEADER> lacks {key}")
        return number(header[key], f"<PP_HEADER>, {key}")

    def table(tag: str) -> np.ndarray:
        return numbers(_section(text, tag)[1].split(), size, f"<{tag}>")

    element = atomic_numbers.get(header.get("element", "").capitalize())
    if not element or entry("z_valence") <= 0:
        raise InputError("<PP_HEADER> lacks a known element or a positive z_valence")
    size = whole(entry("mesh_size"), "<PP_HEADER>, mesh_size", 10**6)
    tables = RadialTables(entry("z_valence"), check_mesh(table("PP_R"), "<PP_R>"), _RYDBERG * table("PP_LOCAL"))
    tables.channels = _channels(text, whole(entry("number_of_proj"), "number_of_proj", 99), size, not attributes)
    if _is_true(header.get("core_correction", "")):
        tables.core = table("PP_NLCC")
    if _section(text, "PP_RHOATOM")[1].strip():
        tables.density = table("PP_RHOATOM")
    pseudo = TabulatedPseudopotential(name, element, tables)
    pseudo.functional = _functional(header.get("functional", ""))
    if "wfc_cutoff" in header:
        pseudo.cutoff_hints = dict.fromkeys(("md", "normal", "tight"), _RYDBERG * entry("wfc_cutoff"))
    return element, pseudo
