"""What the text of a cell means as a time."""

import math
import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from decimal import Decimal

from kviff_ros.core.readings import Array, Mask
from kviff_ros.io.tables.cells import Ambiguous, Unreadable, plain_number, read_number

UNITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
ORDERS = ("dmy", "mdy")
SERIAL = "excel"  # Days since 1899-12-30, as spreadsheets count dates.
SERIAL_DAYS = (40_000, 55_000)  # From 2009 to 2050.

_ZONE = r"(?: ?(?:Z|UTC|GMT))?(?: ?(?P<sign>[+-])(?P<zone_h>[01]?\d)(?::?(?P<zone_m>[0-5]\d))?)?"
_FRACTION = r"(?:[.,](?P<fraction>\d{1,18}))?"
_DATE = re.compile(
    r"(?P<a>\d{4}|\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<c>\d{4}|\d\d?)"
    rf"(?:(?:T|_|,?\s+)(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d){_FRACTION})?(?:\s?(?P<half>[AP])M)?{_ZONE})?",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    rf"(?P<a>(?:19|20)\d\d)(?P<b>\d\d)(?P<c>\d\d)[T_]?(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d){_FRACTION}{_ZONE}"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_NAMED = [
    re.compile(rf"(?:[a-z]{{3,9}},? )?{start},?[ -](?P<year>\d{{4}})", re.IGNORECASE | re.ASCII)
    for start in (rf"(?P<day>\d\d?)[ -]{_MONTH}", rf"{_MONTH} (?P<day>\d\d?)")
]
_ROUNDED = re.compile(r"1[.,]\d{1,5}E\+(09|12|15|18)")
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def read_time(text: str, form: str = "", mark: str = "") -> float:
    """Seconds, since 1970 for a date. Every spelling of one instant gives the same float.

    Args:
        form: The unit of a number (SERIAL or one of UNITS), or the order of a date's day and month (one of ORDERS).
            A number without a unit is seconds, unless its size shows that it counts a smaller unit since 1970.
        mark: The decimal mark.
    """
    if named := _NAMED[0].match(text) or _NAMED[1].match(text):
        text = f"{named['year']}-{_MONTHS.index(named['month'].lower()) + 1}-{named['day']}{text[named.end() :]}"
    if date := _DATE.fullmatch(text) or (form not in UNITS and _COMPACT.fullmatch(text)):
        return _from_date(date, form)
    if _ROUNDED.fullmatch(text):
        raise Unreadable(f"the time {text} has lost its digits in a spreadsheet; use the original file")
    try:
        number = read_number(text, mark)
    except Unreadable:
        number = math.nan
    if form == SERIAL:
        number, form = round((number - 25_569) * 86_400, 3), "s"
    digits = unit_digits(number, form)
    if not abs(number) / 10**digits < 1e11:
        raise Unreadable(f"the time {text!r:.40} is neither seconds nor a date and time such as 2024-02-01T13:05:00")
    return float(Decimal(plain_number(text, mark)).scaleb(-digits)) if digits and number else number


def unit_digits(number: float, form: str) -> int:
    """The power of ten by which a time's unit is less than a second."""
    return UNITS[form] if form in UNITS else next((d for d in (3, 6, 9) if 1e8 <= number / 10**d < 5e9), 0)


def is_time(text: str) -> bool:
    try:
        read_time(text)
    except Ambiguous:
        pass
    except Unreadable:
        return False
    return True


def is_local(text: str) -> bool:
    """Whether a time is a date that ends with its clock, and so names no zone."""
    return bool(re.search(r"\d[T_ ]+\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?$", text, re.IGNORECASE))


def in_repeated_hour(times: Array) -> Mask:
    """Which local times may have come twice, as summer time ended in Europe, North America or Australasia."""
    days = (times // 86_400).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    month = months.astype(int) % 12 + 1
    day = (days - months).astype(int) + 1
    hour = times % 86_400 // 3600
    europe = (month == 10) & (day > 24) & (hour >= 1) & (hour <= 3)
    elsewhere = (day <= 7) & (((month == 11) & (hour == 1)) | ((month == 4) & (hour == 2)))
    return (europe | elsewhere) & (days.astype(int) % 7 == 3)  # The first Sunday was day 3 of 1970.


def may_be_serial(cells: Iterable[str], mark: str) -> bool:
    """Whether times are as likely a spreadsheet's dates as a clock that ran for half a day and then under a second."""
    try:
        times = {float(plain_number(cell, mark)) for cell in cells}
    except ValueError:
        return False
    within = (
        len(times) > 1 and min(times) > SERIAL_DAYS[0] and max(times) < SERIAL_DAYS[1] and max(times) - min(times) < 1
    )
    return within and any(round(time, 4) != time for time in times)


def date_order(cells: Iterable[str]) -> str:
    """The order of day and month that a day past the 12th shows, or "" if there is none."""
    dates = [date for cell in cells if (date := _DATE.fullmatch(cell)) and len(date["a"]) < 4]
    return next(filter(None, map(_order_of, dates)), "")


def _order_of(date: re.Match[str]) -> str:
    dotted = date.string[date.end("a")] == "."  # Nobody writes the month first with dots.
    return "dmy" if dotted or int(date["a"]) > 12 else "mdy" if int(date["b"]) > 12 else ""


def _from_date(date: re.Match[str], order: str) -> float:
    year, month, day = int(date["a"]), int(date["b"]), int(date["c"])
    if len(date["a"]) < 4:
        order = order if order in ORDERS else _order_of(date)
        if not order and year != month:
            raise Ambiguous(f"the date {date.string} may have its day or its month first", ORDERS)
        year, month, day = (day, year, month) if order == "mdy" else (day, month, year)
        year += 2000 if len(date["c"]) < 4 else 0
    hour, minute, second, zone_h, zone_m = (int(date[part] or 0) for part in ("h", "m", "s", "zone_h", "zone_m"))
    if half := date.groupdict().get("half"):
        hour = hour % 12 + (12 if half in "Pp" else 0)
    zone = timezone(timedelta(hours=zone_h, minutes=zone_m) * (-1 if date["sign"] == "-" else 1))
    leap = second == 60
    try:
        whole = (datetime(year, month, day, hour, minute, second - leap, tzinfo=zone) - _EPOCH) // timedelta(seconds=1)
    except ValueError:
        raise Unreadable(f"there is no such date and time as {date.string!r:.60}") from None
    return float(whole + leap + Decimal("0." + (date["fraction"] or "0")))
