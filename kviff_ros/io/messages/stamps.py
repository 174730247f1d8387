"""ROS stamps as seconds, and back."""

from fractions import Fraction

from kviff_ros.core.errors import InputError

NANOSECONDS = 10**9


def to_seconds(sec: int, nanosec: int) -> float:
    """The float nearest to a stamp: the one that its decimal form in a CSV file gives."""
    return (int(sec) * NANOSECONDS + int(nanosec)) / NANOSECONDS


def to_stamp(seconds: float) -> tuple[int, int]:
    """The nearest (sec, nanosec). `to_seconds` undoes it for a time since 1970, or one of up to nine decimals."""
    if not -(2**31) <= seconds <= 2**31 - 1:
        raise InputError(f"the time {seconds} does not fit a ROS stamp, whose seconds have 32 bits")
    return divmod(round(Fraction(seconds) * NANOSECONDS), NANOSECONDS)
