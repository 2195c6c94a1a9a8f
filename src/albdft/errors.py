"""The errors that albdft raises. Both are ASE's, so drivers written for any calculator catch them."""

from ase.calculators.calculator import InputError, SCFError

__all__ = ["InputError", "SCFError"]
