"""Text files as editors on any system save them."""

import codecs
import re
from pathlib import Path

from albdft.errors import InputError

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PASTED_CHARACTERS = str.maketrans(
    {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\N{ZERO WIDTH SPACE}": "", "\N{BYTE ORDER MARK}": ""}
)


def read_text(path: Path) -> str | None:
    """The file's text with Unix line ends and no byte-order mark, or None if it is binary.

    Bytes of a legacy code page become U+FFFD, which is harmless in a comment and an error in a value.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    text = data.decode(detect_encoding(data), errors="replace")
    if "\0" in text:
        return None
    return re.sub(r"\r+\n|\r", "\n", text).translate(_PASTED_CHARACTERS).removesuffix("\x1a")


def detect_encoding(data: bytes) -> str:
    """From the first eight bytes or more."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){4}", data):
        return "utf-16-le"
    if re.match(rb"(\0[^\0]){4}", data):
        return "utf-16-be"
    return "utf-8-sig"
