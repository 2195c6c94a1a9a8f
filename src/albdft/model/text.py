"""Text as editors on any system save it, and as people type it."""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from albdft.errors import InputError

NOT_UTF_8 = "it is binary, or text that is not UTF-8: save it as UTF-8"
UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_PASTED_CHARACTERS = str.maketrans(
    {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": "", "\N{BYTE ORDER MARK}": ""}
)
_DECIMAL_COMMA = re.compile(r"""(?<![^\s="'(])[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?(?!,?[\d./])""")


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, or raise an InputError that says why it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: Path) -> str | None:
    """Return the text of a file as `decode` gives it, or None if the file is binary."""
    return decode(read_bytes(path))


def decode(data: bytes) -> str | None:
    """Return the text with Unix line ends and no byte-order mark, or None if the data are binary or UTF-16.

    A byte that is not UTF-8 becomes `UNREADABLE`, which does no harm in a comment.
    """
    text = data.decode("utf-8-sig", errors="replace")
    if "\0" in text:
        return None
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # A terminal's colours.
    text = re.sub(r"\r(?:\r*\n)?", "\n", text)
    text = text.translate(_PASTED_CHARACTERS)
    return text.removesuffix("\x1a")  # The end-of-file mark of DOS.


def refuse_decimal_comma(text: str, first_line: int | None = None) -> None:
    """Raise an InputError at the first number such as 1,5, which many readers take for two.

    The message names its line if `first_line` is given.
    """
    found = _DECIMAL_COMMA.search(text)
    if not found:
        return
    place = ""
    if first_line is not None:
        line = first_line + text.count("\n", 0, found.start())
        place = f"line {line}: "
    raise InputError(f"{place}{found[0]} has a decimal comma: write {found[0].replace(',', '.')}")


def suggestion(word: str, choices: Iterable[str], likeness: float = 0.6) -> str:
    """Return "; did you mean ...?" with the choice nearest to a misspelt word, or "" if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=likeness)
    return f"; did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def labelled(rows: dict[str, str]) -> str:
    """Return a line for each row that has any text, behind its label."""
    return "\n".join(f"{label:18}{text}" for label, text in rows.items() if text)
