"""Dates and times that R, SPSS and SAS store as numbers."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

DAY = 86_400
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST, _LATEST, _SPSS_EPOCH, _SAS_EPOCH = (
    (datetime(*date, tzinfo=UTC) - _UNIX_EPOCH).total_seconds()
    for date in ((1, 1, 1), (9999, 12, 31), (1582, 10, 14), (1960, 1, 1))
)

# SPSS's WKDAY and MONTH are absent because they show plain numbers, from 1 to 7 or 12.
_SPSS_DATETIMES = re.compile(r"[AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS")
_SPSS_TIMES = re.compile(r"D?TIME")
# A SAS format that shows only a part of a date, such as YEAR, still holds the whole date. A last letter B, C, D, N, P
# or S chooses the separator, and the European formats start with EUR or with the letters of a language.
_SAS_DATES = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|YYWEEK[UVW]|PDJUL[GI]|(B|E|IS)8601DA|ND8601DA"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|HDATE|HEBDATE|MINGUO|NENGO|JNENGO[A-Z]*|JDATE[A-Z]+"
)
_SAS_DATETIMES = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(B|E|IS|ND)8601(D[NTXZ]|LX)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT"
)
_SAS_TIMES = re.compile(r"TIME|TIMEAMPM|HHMM|TOD|(B|E|IS)8601TM")


def from_unix_seconds(seconds: np.ndarray) -> pd.Series:
    """Dates from seconds since 1970. One outside the years 1 to 9999, such as R's infinite date, is missing."""
    valid = (seconds >= _EARLIEST) & (seconds < _LATEST + DAY)
    whole, fraction = np.divmod(np.where(valid, seconds, 0), 1)
    microseconds = whole.astype("i8") * 10**6 + np.round(fraction * 1e6).astype("i8")
    return pd.Series(microseconds.astype("datetime64[us]")).where(valid)


def clock_times(seconds: np.ndarray, zone_name: str) -> np.ndarray:
    """Seconds since 1970 in UTC, moved to the time that the clocks of a zone showed."""
    zone = _time_zone(zone_name)
    distinct, positions = np.unique(seconds, return_inverse=True)
    return seconds + np.array([_utc_offset(moment, zone) for moment in distinct.tolist()])[positions]


def _time_zone(name: str) -> tzinfo | None:
    """The zone that R takes a name for. None is this computer's, and an unknown name is UTC."""
    if not name:
        return None
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    if posix := re.fullmatch(r"[A-Za-z]{3,}([-+]?)([01]?\d)(?::([0-5]\d))?", name):
        offset = timedelta(hours=int(posix[2]), minutes=int(posix[3] or 0))
        return timezone(offset if posix[1] == "-" else -offset)  # POSIX counts the hours west of Greenwich.
    return UTC


def _utc_offset(seconds: float, zone: tzinfo | None) -> float:
    """The seconds by which a zone's clocks were ahead of UTC at a moment."""
    try:
        offset = (_UNIX_EPOCH + timedelta(seconds=seconds)).astimezone(zone).utcoffset()
    except (ValueError, OverflowError):  # The time is missing, or outside the calendar.
        return 0.0
    except OSError:  # Windows knows its own zone only from 1970 on.
        offset = datetime(1971, 1, 1).astimezone().utcoffset()
    return offset.total_seconds() if offset else 0.0


def by_display_format(column: pd.Series, display_format: str | None, is_spss: bool) -> pd.Series | None:
    """The dates or times in a column of SPSS or SAS, or None if its format shows neither."""
    if not display_format or not pd.api.types.is_numeric_dtype(column):
        return None
    name, numbers = display_format.upper().rstrip("0123456789. "), column.to_numpy(float)
    if not is_spss and _SAS_DATES.fullmatch(name):  # These count days, and all the others seconds.
        return from_unix_seconds(np.floor(numbers) * DAY + _SAS_EPOCH)
    if (_SPSS_DATETIMES if is_spss else _SAS_DATETIMES).fullmatch(name):
        return from_unix_seconds(numbers + (_SPSS_EPOCH if is_spss else _SAS_EPOCH))
    if (_SPSS_TIMES if is_spss else _SAS_TIMES).fullmatch(name):
        return column.map(_time_text, na_action="ignore")
    return None


def _time_text(seconds: float) -> str:
    """A time of day or a duration as text, such as 13:05:00."""
    minutes, microseconds = divmod(round(abs(seconds) * 10**6), 60 * 10**6)
    text = f"{minutes // 60:02}:{minutes % 60:02}:{microseconds / 10**6:09.6f}".removesuffix(".000000")
    return f"-{text}" if seconds < 0 else text
