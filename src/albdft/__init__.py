"""Kohn-Sham density functional theory in the adaptive local basis."""

from albdft.calculator import ALBDFT
from albdft.errors import InputError, SCFError

__all__ = ["ALBDFT", "InputError", "SCFError"]
