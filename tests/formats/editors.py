"""The bytes of a text, as various editors, terminals and clipboards leave it."""

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines at the end": lambda text: (text + "\n \n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "coloured": lambda text: f"\x1b[32m{text}\x1b[0m".encode(),
    "pasted": lambda text: text.replace(" -", " \N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}").encode(),
}
