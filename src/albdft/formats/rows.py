"""Lines of a table, whose errors name the line."""

import re
from dataclasses import dataclass

import numpy as np

from albdft.errors import InputError
from albdft.model.text import refuse_decimal_comma

LOGICAL = re.compile(r"\.?([tf])\S*", re.I)  # Fortran looks at the first letter alone: T, .false., True


@dataclass(frozen=True)
class Row:
    """The words of a line, and its number in the file."""

    line: int
    words: list[str]

    def __str__(self) -> str:
        return f"line {self.line} ({' '.join(self.words)[:40]})"

    def word(self, column: int) -> str:
        if column >= len(self.words):
            raise InputError(f"it is cut short, or {self} lacks a column")
        return self.words[column]

    def number(self, column: int) -> float:
        word = self.word(column)
        value = fortran_number(word)
        if value is None:
            refuse_decimal_comma(word, self.line)
            raise InputError(f"line {self.line}: {word[:30]!r} is not a number")
        return value

    def numbers(self, first: int, count: int) -> list[float]:
        return [self.number(column) for column in range(first, first + count)]

    def integer(self, column: int) -> int:
        value = self.number(column)
        if not value.is_integer():
            raise InputError(f"line {self.line}: {self.words[column]!r} is not a whole number")
        return int(value)

    def logical(self, column: int) -> bool:
        found = LOGICAL.fullmatch(self.word(column))
        if found is None:
            raise InputError(f"line {self.line}: {self.words[column][:30]!r} is neither T nor F")
        return found[1].lower() == "t"


def rows_of(text: str, comment_marks: str = "", first_line: int = 1) -> list[Row]:
    """Return a row for each line, blank ones too, without its comment."""
    if comment_marks:
        text = re.sub(f"[{comment_marks}].*", "", text)
    return [Row(number, line.split()) for number, line in enumerate(text.split("\n"), first_line)]


def filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.words]


def fortran_number(word: str) -> float | None:
    """Return the value of a word such as 1.5 or 1.5d0, or None if it is no number."""
    if "_" in word:  # Python would read 1_0 as 10.
        return None
    try:
        return float(word.lower().replace("d", "e"))
    except ValueError:
        return None


def exact_thirds(fractions: np.ndarray) -> np.ndarray:
    """Return fractional coordinates, with 1/3, 1/6 or 1/12 where four or five decimals such as 0.3333 stand for it."""
    exact = np.rint(12 * fractions) / 12
    is_rounded = (fractions == exact.round(4)) | (fractions == exact.round(5))
    return np.where(is_rounded, exact, fractions)
