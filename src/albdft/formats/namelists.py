"""Fortran namelists, parsed by f90nml and held to what a Fortran program makes of them."""

import io
import re
import warnings
from contextlib import redirect_stdout
from math import isfinite
from typing import Any

import f90nml

from albdft.errors import InputError
from albdft.formats.rows import LOGICAL, fortran_number
from albdft.model.text import refuse_decimal_comma

_STRING_OR_COMMENT = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""")
_GROUP = re.compile(r"[&$](?!end\b)(\w+)(.*?)(?:/|[&$]end\b|(?P<open>(?=[&$])|\Z))", re.I | re.S)
_NAME = re.compile(r"([A-Za-z]\w*)\s*(\([\d\s,:]*\))?\s*=")
_MOST_ITEMS = 1000  # of an array; a slip such as celldm(999999999) must not fill the memory


def _is_set(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_set, value))
    return bool(value) and str(value).strip().lower() != "none"


class Namelist:
    """The variables of one group by their names in lower case, with a record of which were read."""

    def __init__(self, name: str, group: f90nml.Namelist | None = None) -> None:
        self.name = f"&{name.upper()}"
        self._group = group or f90nml.Namelist()
        self._read: set[str] = set()

    def unread(self) -> list[str]:
        return [key for key in self._group if key not in self._read]

    def value(self, key: str) -> Any:
        self._read.add(key)
        return self._group.get(key)

    def number(self, key: str) -> float | None:
        value = self.value(key)
        return None if value is None else self._checked_number(key, value)

    def integer(self, key: str) -> int | None:
        value = self.number(key)
        if value is not None and not value.is_integer():
            raise InputError(f"{key} in {self.name} takes a whole number, not {value:g}")
        return None if value is None else int(value)

    def array(self, key: str) -> dict[int, float]:
        """Return the elements that are set, by their index."""
        value = self.value(key)
        first = self._group.start_index.get(key, [1])[0]
        items = enumerate(value if isinstance(value, list) else [value], 1 if first is None else first)
        return {index: self._checked_number(key, item) for index, item in items if item is not None}

    def text(self, key: str) -> str | None:
        value = self.value(key)
        if value is not None and not isinstance(value, str):
            raise InputError(f"{key} in {self.name} takes one word in quotes, not {value}")
        return None if value is None else value.strip()

    def word(self, key: str, default: str = "") -> str:
        return (self.text(key) or default).lower()

    def is_set(self, key: str) -> bool:
        """Return whether a variable of any type has a value other than false, zero or 'none'."""
        return _is_set(self.value(key))

    def _checked_number(self, key: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float) or not isfinite(value):
            raise InputError(f"{key} in {self.name} takes one finite number, not {value}")
        return float(value)


def split_namelists(text: str) -> tuple[dict[str, Namelist], str]:
    """Return the namelists by name, and the text with them and the comments blanked, so that no line moves."""
    plain = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] in "!#" else found[0], text)
    masked = _STRING_OR_COMMENT.sub(lambda found: "'" * len(found[0]), plain)
    refuse_decimal_comma(re.sub(r"\([\d\s,:]*\)", "", masked), 1)
    namelists = {}
    rest = plain
    for group in _GROUP.finditer(masked):
        name = group[1].lower()
        if group["open"] is not None:
            raise InputError(f"&{name.upper()} has no closing /: the file may be cut short")
        if name in namelists:
            raise InputError(f"&{name.upper()} is given twice")
        _refuse_stray_words(name, group[2])
        namelists[name] = Namelist(name, _parsed(name, plain[group.start(2) : group.end(2)]))
        rest = rest[: group.start()] + re.sub(".", " ", group[0]) + rest[group.end() :]
    return namelists, rest


def _refuse_stray_words(name: str, masked_body: str) -> None:
    """Refuse what is neither a name with = nor a value. f90nml would drop it, or add it to the variable before."""
    before_first, *_ = _NAME.split(masked_body)
    values = re.sub("[,;']", " ", _NAME.sub(" ", masked_body)).split()
    stray = before_first.replace(",", " ").split()
    for word in values:
        value = re.sub(r"^\d+\*", "", word)
        is_logical = re.fullmatch(r"\.[tf]\w*\.?|[tf]\.?|true\.?|false\.?", value, re.I)
        if value and not is_logical and fortran_number(value) is None:
            stray.append(word)
    if stray:
        raise InputError(f"{stray[0][:30]!r} in &{name.upper()} is no value: add the = after it, or quotes around it")
    counts = re.findall(r"\d+(?=\*)", masked_body) + re.findall(r"\d+(?=[\d\s,:]*\))", masked_body)
    if any(int(count) > _MOST_ITEMS for count in counts):
        raise InputError(f"an array in &{name.upper()} has more than {_MOST_ITEMS} elements")


def _parsed(name: str, body: str) -> f90nml.Namelist:
    """Return the variables, after respelling what gfortran reads and f90nml does not."""
    pieces = re.split(r"""('[^'\n]*'|"[^"\n]*")""", body)
    pieces[::2] = map(_respelt, pieces[::2])
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("error")  # It only warns when it drops a value.
            return f90nml.reads(f"&{name} {''.join(pieces)}\n/")[name]
    except Exception as error:  # It raises whatever a malformed line happens to cause.
        raise InputError(f"&{name.upper()} is malformed ({error})") from error


def _respelt(unquoted: str) -> str:
    unquoted = unquoted.replace(";", ",")
    unquoted = re.sub(r"\(\s*(\d+)\s*\)(?=\s*=)", r"(\1:)", unquoted)  # celldm(1) = 7, 0, 1.2 goes on to the next.
    return re.sub(r"(?<![\w.])\.[tfTF]\w*\.?", lambda found: f".{LOGICAL.findall(found[0])[0]}.", unquoted)
