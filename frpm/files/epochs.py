"""Calendar dates of a solution's times, to the microsecond, in a named time system.

A solution's time is elapsed time. UTC inserts leap seconds, so its dates are found by way of a
count that runs evenly, and a time within a leap second is written with the second 60.
"""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Self

from frpm.errors import ProblemError

TICKS_PER_SECOND = 1_000_000  # common readers keep six decimals of a second, and drop the rest
TIME_SYSTEMS = ("UTC", "TAI", "TT", "TDB", "GPS")
_TICK = timedelta(microseconds=1)

# The years in which UTC had a leap second just before 1 January, and just before 1 July.
_JANUARIES = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_JULYS = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_AFTER_LEAPS = sorted(
    [*(datetime(year, 1, 1) for year in _JANUARIES), *(datetime(year, 7, 1) for year in _JULYS)]
)
# When each leap second starts, on a clock that has none.
_LEAP_STARTS = [day + timedelta(seconds=earlier) for earlier, day in enumerate(_AFTER_LEAPS)]


@dataclass(frozen=True)
class Epoch:
    """The date and time at t = 0, with no time zone, and its time system."""

    moment: datetime
    system: str

    @classmethod
    def read(cls, given: object) -> Self:
        """From a datetime, or from ISO 8601 text that may end in the name of a time system."""
        text = given.isoformat() if isinstance(given, date) else given
        words = text.upper().split() if isinstance(text, str) else []
        system = words.pop() if words and words[-1] in TIME_SYSTEMS else "UTC"
        try:
            moment = datetime.fromisoformat(" ".join(words))
            in_utc = moment.astimezone(UTC) if moment.tzinfo else moment
        except (ValueError, OverflowError):
            raise ProblemError(
                f"epoch is {given!r}; give the date at t = 0 as a datetime, or as text such as "
                f"'2030-01-31T12:00:00', which may end in one of {', '.join(TIME_SYSTEMS)}"
            ) from None
        if moment.tzinfo and system != "UTC":
            raise ProblemError(f"epoch is {given!r}, but a time in {system} has no time zone")
        return cls(in_utc.replace(tzinfo=None), system)

    def date_at(self, ticks: int) -> str:
        """The date so many microseconds later. Outside the years 1 to 9999, an OverflowError."""
        moment = self.moment + ticks * _TICK
        if self.system != "UTC":
            return moment.isoformat(timespec="microseconds")
        even = moment + timedelta(seconds=bisect_right(_AFTER_LEAPS, self.moment))
        leaps = bisect_right(_LEAP_STARTS, even)
        moment = even - timedelta(seconds=leaps)
        text = moment.isoformat(timespec="microseconds")
        is_in_leap = leaps > 0 and moment < _AFTER_LEAPS[leaps - 1]
        return text.replace(":59.", ":60.") if is_in_leap else text
