"""Files with the parameters of Goedecker, Teter, Hutter and Hartwigsen: the parts that ABINIT's and CP2K's share."""

import re
from math import sqrt
from typing import Any

import numpy as np

from albdft.errors import InputError
from albdft.model.gth import GthPseudopotential
from albdft.model.pseudofiles.numbers import Lines, numbers, whole
from albdft.model.pseudopotential import Pseudopotential

# h_12/h_22, h_13/h_33 and h_23/h_33 for s, p and d: Eqs. (20) to (28) of Phys. Rev. B 58, 3641
_OFF_DIAGONAL = [
    (-sqrt(3 / 5) / 2, sqrt(5 / 21) / 2, -sqrt(100 / 63) / 2),
    (-sqrt(5 / 7) / 2, sqrt(35 / 11) / 6, -14 / sqrt(11) / 6),
    (-sqrt(7 / 9) / 2, sqrt(63 / 143) / 2, -9 / sqrt(143)),
    (0.0, 0.0, 0.0),
]
_ENTRY = re.compile(r"[ \t]*([A-Za-z]{1,2})[ \t]+(\S*GTH.*)")


def gaussian_pseudopotential(
    name: str, shells: Any, local: list[float], channels: list[list[float]]
) -> Pseudopotential:
    channels = [channel if any(channel[1:]) else [1.0] for channel in channels]
    if min(radius for radius, *_ in [local, *channels]) <= 0:
        raise InputError("a radius is not positive")
    return GthPseudopotential(name, {"shells": shells, "local": local, "channels": channels})


def diagonal_channels(lines: Lines, highest: int) -> list[list[float]]:
    """ABINIT's format 3, whose optional spin-orbit coefficients are passed over."""
    channels = []
    for ell, (a, b, c) in enumerate(_OFF_DIAGONAL[: highest + 1]):
        radius, h1, h2, h3 = lines.take(4, f"the projectors of l = {ell}").tolist()
        triangle = [h1, a * h2, b * h3, h2, c * h3, h3] if h3 else [h1, a * h2, h2] if h2 else [h1]
        channels.append([radius, *triangle])
        if ell:
            lines.take(3, f"the spin-orbit coefficients of l = {ell}")
    return channels


def triangular_channels(lines: Lines, with_spin_orbit: bool) -> list[list[float]]:
    """CP2K's layout, which is also ABINIT's format 10."""
    words = lines.words("the number of channels")
    if words[0].upper() == "NLCC" or "SOC" in map(str.upper, words):
        raise InputError(f"{lines.place}: GTH files with a core correction or spin-orbit terms are not supported")
    channels = []
    for ell in range(whole(numbers(words, 1, lines.place)[0], lines.place, 4)):
        channel = lines.counted(f"the projectors of l = {ell}", 4)
        count = len(channel) - 1
        for length in range(count - 1, 0, -1):
            channel += lines.take(length, f"h of l = {ell}").tolist()
        for length in range(count * (with_spin_orbit and ell > 0), 0, -1):
            lines.take(length, f"the spin-orbit coefficients of l = {ell}")
        channels.append(channel)
    return channels


def cp2k_entries(text: str) -> list[tuple[int, str, list[str]]]:
    """The line, the symbol and the names of each."""
    matches = ((number, _ENTRY.match(line)) for number, line in enumerate(text.split("\n"), 1))
    return [(number, match[1].capitalize(), match[2].upper().split()) for number, match in matches if match]


def read_cp2k(text: str, name: str, symbol: str, family: str) -> Pseudopotential:
    """Of several entries for the element, the one that is the default of the family, "lda" or "pbe"."""
    entries = [(line, names) for line, element, names in cp2k_entries(text) if element == symbol]
    default = {"lda": {"GTH-PADE", "GTH-LDA"}, "pbe": {"GTH-PBE"}}[family]
    chosen = entries if len(entries) == 1 else [entry for entry in entries if default & set(entry[1])]
    if not chosen:
        raise InputError(f"it has {len(entries)} entries for {symbol}, and none is named {min(default)}")
    lines, label = Lines(text, chosen[0][0]), chosen[0][1][0]
    words = lines.words("the valence electrons")
    shells = numbers(words, len(words), lines.place)
    if len(shells) > 4 or shells.min() < 0 or not np.any(shells):
        raise InputError(f"{lines.place}: expected the valence electrons with l = 0, 1, ...")
    local = lines.counted("the local part", 4)
    pseudo = gaussian_pseudopotential(f"{name} {label}", shells.tolist(), local, triangular_channels(lines, False))
    made_with = label.partition("GTH-")[2].partition("-")[0].lower()
    pseudo.functional = {"pade": "teter", "lda": "teter"}.get(made_with, made_with or None)
    return pseudo
