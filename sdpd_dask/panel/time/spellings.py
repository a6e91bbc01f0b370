"""Parsing dates from text, in a table, a variable, a file's name or an option.

Besides ISO dates there are quarters, weeks, fiscal years, days of the year and dates with the day
first. One spelling must fit all labels of a list, and an ambiguous list is refused: guessing each
label alone could swap the day and the month of only some of them.
"""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.time.zones import local_times

YEAR, _MONTH = r"(?:1[5-9]|2[01])\d\d", r"(?:0[1-9]|1[0-2])"
_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"


def _day_of_year(match: re.Match[str]) -> str:
    day = datetime.date(int(match[1]), 1, 1) + datetime.timedelta(int(match[2]) - 1)
    if day.year != int(match[1]):
        raise ValueError("the year has no such day")
    return str(day)


#: Spellings, and how to rewrite them with the year first.
_REWRITES: dict[str, str | Callable[[re.Match[str]], str]] = {
    rf"({YEAR})({_MONTH})([0-3]\d)": r"\1-\2-\3",
    rf"({YEAR})({_MONTH})([0-3]\d)[ t_]?([0-2]\d)(\d\d)?(\d\d)?z?": (
        lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5] or '00'}:{m[6] or '00'}"
    ),
    rf"({YEAR})({_MONTH})": r"\1-\2-01",
    rf"({YEAR})-?([0-3]\d\d)": _day_of_year,
    r"(\d{4})(?:[-/_]|[- ]?m)(\d\d?)": r"\1-\2-01",
    r"(\d\d?)[-/](\d{4})": r"\2-\1-01",
    r"(?:fy ?)?(\d{4})[-_: ]?q([1-4])": lambda m: f"{m[1]}-{3 * int(m[2]) - 2}-01",
    r"q([1-4])[- /]?(\d{4})": lambda m: f"{m[2]}-{3 * int(m[1]) - 2}-01",
    r"(\d{4})[- ]?[sh]([12])": lambda m: f"{m[1]}-{6 * int(m[2]) - 5}-01",
    rf"(\d{{4}})[- ]({_NAME})": r"1 \2 \1",
    r"(\d{4})m(\d\d)d(\d\d)": r"\1-\2-\3",
    r"x?(\d{4})[-/._年](\d\d?)[-/._月](\d\d?)日?(?:[ t_](.*))?": (
        lambda m: f"{m[1]}-{m[2]}-{m[3]} {(m[4] or '').replace('_', ':')}".strip()
    ),
}
_WEEK = re.compile(r"(\d{4})[-_ ]?w(\d\d?)")
_NUMBERED_WEEK = re.compile(rf"({YEAR})[-/_]?(0[1-9]|[1-4]\d|5[0-3])")
_FISCAL_YEAR = re.compile(rf"(?:fy ?)?({YEAR}) ?[-/–] ?(\d\d|{YEAR})")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d),?( .*)?")
_NAMED = re.compile(rf"(?=.*\d\d)(\w+,? )?(\d\d?\.?[- ]?)?{_NAME}\.?[- ]?\d.*")
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:[AP]M )?([+-])(\d\d?):?(\d\d)?$")
_IN_A_NAME = (
    rf"(?<!\d)(?:{YEAR}[-_.]\d\d[-_.]\d\d(?:[T_ ]\d\d[:_]?\d\d(?:[:_]?\d\d)?)?"
    rf"|\d\d[-.]\d\d[-.]{YEAR}|{YEAR}\d{{4}}[T_]?\d\d(?:\d\d){{0,2}}|{YEAR}\d{{4}}"
    rf"|{YEAR}[-_.]?\d{{2,3}}|{YEAR}[-_]?[QqWw]\d\d?|{YEAR})(?!\d)"
)
_ANY = re.compile(
    "|".join([*_REWRITES, *(p.pattern for p in (_WEEK, _FISCAL_YEAR, _DAY_AND_MONTH, _NAMED))])
)


def folded(text: str) -> str:
    """Text in lower case, with digits and letters in their plain Unicode forms."""
    return unicodedata.normalize("NFKC", text).strip().lower()


def spells_date(text: str) -> bool:
    return len(text) < 60 and bool(_ANY.fullmatch(folded(text)))


def parse_dates(
    labels: Sequence[str], date_format: str | None, where: object, name: str = ""
) -> pd.Index | None:
    """The dates that all labels spell in one way, or None. `name` is their column's or variable's.

    Fiscal years such as 2019/20 become the numbers of the years in which they start.
    """
    if date_format is not None:
        return _dates(list(labels), labels, where, date_format)
    texts = [folded(text) for text in labels]

    def matches(pattern: str | re.Pattern[str]) -> list[re.Match[str]]:
        if not texts or not re.fullmatch(pattern, texts[0]):
            return []
        found = [match for text in texts if (match := re.fullmatch(pattern, text))]
        return found if len(found) == len(texts) else []

    if (found := matches(_FISCAL_YEAR)) and all(
        (int(m[1]) + 1 - int(m[2])) % 100 == 0 for m in found
    ):
        years = pd.Index([int(m[1]) for m in found])
        if years.nunique() > 1 or int(found[0][2]) > 12:  # 2011-12 alone is a month.
            return years
    if found := matches(_WEEK):
        return _weeks(found, labels, where)
    if found := matches(_NUMBERED_WEEK):
        numbers = {int(m[2]) for m in found}
        # One slip such as 2020-13 among months makes no weeks of them.
        if re.search("week|wk|woche|semaine", name.lower()) or len(numbers - {*range(14)}) > 1:
            return _weeks(found, labels, where)
    for pattern, rewrite in _REWRITES.items():
        if found := matches(pattern):
            try:
                iso = [m.expand(rewrite) if isinstance(rewrite, str) else rewrite(m) for m in found]
            except ValueError:
                return None
            return _dates([text.upper() for text in iso], labels, where)
    if found := matches(_DAY_AND_MONTH):
        return _day_and_month(found, labels, where)
    if matches(r"[a-z]{3}-\d\d"):
        return _dates(texts, labels, where, "%b-%y")
    return _dates([text.upper() for text in texts], labels, where) if matches(_NAMED) else None


def unreadable(label: str, where: object) -> InputError:
    return InputError(
        f"cannot read {label[:40]!r} in {where} as a time like the others: mend it, "
        "or give date_format, such as '%d/%m/%Y'"
    )


def _dates(texts: list[str], labels: Sequence[str], where: object, form: str = "") -> pd.Index:
    """Parse `texts`, the user's `labels` rewritten, by the format `form` or as ISO dates."""
    for spelling in [form] if form else ["ISO8601", "mixed"]:
        try:
            found = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"bad date_format ({error}): write it like '%d/%m/%Y'") from None
        # The lenient parser would turn 2020-13-01 round, so it gets only what ISO has no form for.
        if not found.hasnans or not re.search("[A-Z]{2}", "".join(texts)):
            break
    if found.hasnans:
        raise unreadable(labels[int(found.isna().argmax())], where)
    return local_times(found.tz_convert(None), np.array([utc_offset(text) for text in texts]))


def utc_offset(text: str) -> int:
    """The seconds by which a time such as 12:00+02:00 is ahead of UTC."""
    if (match := _OFFSET.search(text)) is None:
        return 0
    return int(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def _weeks(matches: list[re.Match[str]], labels: Sequence[str], where: object) -> pd.Index:
    """Each week's first day. Week 1 holds 4 January.

    ISO's weeks start on Monday, and epidemiologists' on Sunday, so other years have a week 53.
    The numbering that fits the labels with the fewest weeks left out is taken.
    """
    years, weeks = (np.array([int(m[k]) for m in matches]) for k in (1, 2))

    def first_day(year: np.ndarray, weekday: str) -> np.ndarray:
        fourth = (year - 1970).astype("M8[Y]").astype("M8[D]") + np.timedelta64(3, "D")
        return np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)

    readings = []
    for weekday in ("Mon", "Sun"):
        days = first_day(years, weekday) + (weeks - 1) * np.timedelta64(7, "D")
        wrong = (weeks < 1) | (days >= first_day(years + 1, weekday))
        if not wrong.any():
            readings.append(days)
    if not readings:
        raise InputError(
            f"{labels[int(wrong.argmax())]!r} in {where} is no week of that year, as ISO or "
            "epidemiologists count them: give dates, or set consecutive if no week is left out"
        )
    return pd.DatetimeIndex(min(readings, key=lambda days: days.max() - days.min()).astype("M8[s]"))


def _day_and_month(matches: list[re.Match[str]], labels: Sequence[str], where: object) -> pd.Index:
    """Dates such as 31/01/2020 or 01/31/2020. A number above 12 must show which is the day."""
    first, second = (np.array([int(m[k]) for m in matches]) for k in (1, 2))
    if first.max() <= 12 and second.max() <= 12 and (first != second).any():
        raise InputError(
            f"dates such as {labels[int(np.argmax(first != second))]!r} in {where} may have "
            "the day or the month first: give date_format, such as '%d/%m/%Y' or '%m/%d/%Y'"
        )
    days, months = (first, second) if first.max() > 12 else (second, first)
    latest = datetime.date.today().year % 100 + 1  # Two digits never mean a far future.
    years = [m[3] if len(m[3]) == 4 else f"{20 - (int(m[3]) > latest)}{m[3]}" for m in matches]
    parts = zip(years, months, days, matches, strict=True)
    return _dates([f"{y}-{mo}-{d}{m[4] or ''}".upper() for y, mo, d, m in parts], labels, where)


def dates_in_names(names: Sequence[str], date_format: str | None, where: object) -> pd.Index | None:
    """The date in each name of some files or bands: the first date in which the names differ."""
    pattern = _IN_A_NAME
    if date_format is not None:
        fields = {"%Y": r"\d{4}", "%j": r"\d{3}", "%b": "[A-Za-z]{3}", "%B": "[A-Za-z]+"}
        pattern = re.sub("%.", lambda m: fields.get(m[0], r"\d\d"), re.escape(date_format))
    for found in zip(*(re.findall(pattern, name) for name in names), strict=False):
        if len(set(found)) > 1:
            are_years = all(len(text) == 4 for text in found) and date_format is None
            texts = [f"{text}-01" if are_years else text for text in found]
            if date_format is None:
                texts = [re.sub(r"^(\d{4})[._]", r"\1-", text) for text in texts]
            return parse_dates(texts, date_format, where)
    return None
