"""What the elements alone tell about a material, before any calculation."""

from collections.abc import Sequence

NOBLE_GASES = frozenset(("He", "Ne", "Ar", "Kr", "Xe", "Rn"))

# Pauling's electronegativity, and the electrons that fill the shell. Hydrogen and the noble gases have the value that
# goes with the gaps of their solids.
NONMETALS = {
    "H": (2.9, 1),
    "B": (2.04, 5),
    "C": (2.55, 4),
    "N": (3.04, 3),
    "O": (3.44, 2),
    "F": (3.98, 1),
    "Si": (1.90, 4),
    "P": (2.19, 3),
    "S": (2.58, 2),
    "Cl": (3.16, 1),
    "Ge": (2.01, 4),
    "As": (2.18, 3),
    "Se": (2.55, 2),
    "Br": (2.96, 1),
    "Sb": (2.05, 3),
    "Te": (2.10, 2),
    "I": (2.66, 1),
} | dict.fromkeys(NOBLE_GASES, (4.0, 0))

# The moment in μB from which each magnetic element starts. Those of f shells are Hund's for the trivalent ion.
MAGNETIC = {"V": 1.5, "Cr": 3.0, "Mn": 4.0, "Fe": 3.0, "Co": 2.0, "Ni": 1.0, "U": 2.0, "Np": 3.0, "Pu": 5.0} | dict(
    zip(
        ("Ce", "Pr", "Nd", "Pm", "Sm", "Eu", "Gd", "Tb", "Dy", "Ho", "Er", "Tm"),
        (1.0, 2.0, 3.0, 4.0, 5.0, 7.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0),
        strict=True,
    )
)


def metal_count(symbols: Sequence[str]) -> int:
    return sum(symbol not in NONMETALS for symbol in symbols)


def must_be_metallic(symbols: Sequence[str]) -> bool:
    """Return whether the shells of the nonmetals lack the room for one electron from each metal atom."""
    return metal_count(symbols) > sum(NONMETALS[symbol][1] for symbol in symbols if symbol in NONMETALS)
