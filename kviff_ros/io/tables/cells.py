"""What the text of a cell means as a name or a number."""

import math
import re
import unicodedata
from collections.abc import Iterable

from kviff_ros.core import limits

_MISSING = frozenset(("", "-", "--", "?", "na", "n/a", "#n/a", "<na>", "null", "none", "nil", "nat", "\\n"))
_MISSING |= {"unknown", "unavailable"}  # As Home Assistant has it.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "∞": "inf", "’": "'"})
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234 may be about one, or about a thousand.
_ANGLE = re.compile(
    r"(?P<side>[-+NSEW]?) ?(?P<d>\d+(?:[.,]\d+)?) ?[°º]? ?"
    r"(?:(?<=[°º ])(?P<m>[0-5]?\d(?:[.,]\d+)?) ?['′]? ?(?:(?<=['′ ])(?P<s>[0-5]?\d(?:[.,]\d+)?) ?(?:[\"″]|'')?)?)?"
    r" ?(?P<last>[NSEW]?)"
)
_GROUPED = {
    "point": re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d\d)*(?:,\d{3})+|(?:[ ']\d{3})+)(?:\.\d*)?"),
    "comma": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d*)?"),
}


class Unreadable(ValueError):
    """A cell or row that means nothing. The message says what was expected."""


class Ambiguous(ValueError):
    """A cell that has two meanings, and the forms of its column that would choose between them."""

    def __init__(self, message: str, forms: tuple[str, str]) -> None:
        super().__init__(message)
        self.forms = forms


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def read_name(text: str) -> str:
    """A sensor's or target's name, without what keeps a spreadsheet from taking it for a number or a formula."""
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    elif text.startswith("'") and _FORMULA.match(text):
        text = text[1:]
    if not 0 < len(text) <= limits.ID_LENGTH:
        raise Unreadable(f"a name is longer than the limit of {limits.ID_LENGTH}" if text else "a name is missing")
    return unicodedata.normalize("NFC", text)


def write_name(name: str) -> str:
    """The cell that holds a name. An apostrophe keeps a spreadsheet from running it."""
    return "'" + name if _FORMULA.match(name) else name


def quoted(cell: str) -> str:
    """A cell that stays one cell, whichever delimiter a spreadsheet takes the file to have."""
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',;\t"\n\r') else cell


def read_number(text: str, mark: str = "") -> float:
    """A number, or NaN for a cell that marks a missing one. `mark` is the decimal mark, as in `plain_number`."""
    if is_missing(text):
        return math.nan
    try:
        return float(plain_number(text, mark))
    except Ambiguous:
        raise
    except ValueError:
        raise Unreadable(f"{text!r:.40} is not a number") from None


def read_degrees(text: str, sides: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds. `sides` is "NS" or "EW", whose second letter is a minus."""
    angle = _ANGLE.fullmatch(text.translate(_SPELLINGS).upper())
    if angle is None:
        return read_number(text, "point")
    side = angle["side"] + angle["last"]
    if side not in ("", "+", "-", *sides):
        raise Unreadable(f"{text!r:.40} is not {' or '.join(sides)}; are latitude and longitude swapped?")
    degrees = sum(float((angle[part] or "0").replace(",", ".")) / 60**power for power, part in enumerate("dms"))
    return -degrees if side in ("-", sides[1]) else degrees


def plain_number(text: str, mark: str = "") -> str:
    """Respell a number as `float` reads it. `mark` ("point" or "comma") decides what 1,234 and 1.234 mean."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SPELLINGS)
    if "_" in text:  # Python alone would read 1_0 as ten.
        raise Unreadable(f"{text!r:.40} is not a number")
    if mark != "comma" and "," not in text and " " not in text and "'" not in text and text.count(".") < 2:
        return text
    if not _EITHER.fullmatch(text):
        mark = _mark_of(text) or mark
    elif not mark:
        raise Ambiguous(f"the comma in {text} may be a decimal comma or group thousands", ("comma", "point"))
    if _GROUPED[mark or "point"].fullmatch(text):
        text = re.sub(r"[. ']" if mark == "comma" else r"[, ']", "", text)
    return text.replace(",", ".")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that most of the cells that can only be read one way have, or "" if none tells."""
    marks = [_mark_of(cell) for cell in cells if re.fullmatch(r"[+\-−]?[\d.,\s']{1,40}([eE][+-]?\d+)?", cell)]
    commas, points = marks.count("comma"), marks.count("point")
    return "comma" if commas > points else "point" if points else ""


def _mark_of(text: str) -> str:
    last = max(text.rfind(","), text.rfind("."))
    if last < 0 or _EITHER.fullmatch(text.replace("−", "-")):
        return ""
    groups_thousands = text.count(text[last]) > 1
    return "comma" if (text[last] == ",") != groups_thousands else "point"
