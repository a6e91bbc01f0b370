"""Inferring which columns of a table hold the times, the locations and the values.

There are three layouts. A "long" table has a row for each time and location, a "wide" one has a
column for each location, and "time-columns" has a column for each time. `find_layout` judges by the
columns' names and the first rows, and `pivot` follows its answer. Where two readings are equally
likely, an error names the option that settles it.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.options import Options
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.tables.cells import label
from sdpd_dask.panel.readers.tables.dates import looks_like_time, looks_like_year
from sdpd_dask.panel.readers.tables.sheet import Sheet

_TIME = re.compile(
    r"t|(\w+_)?(time|date)(_?(stamp|time))?(_utc)?|year|yr|month|quarter|week|day|period|step"
    r"|datum|fecha|jahr|anno|time_period|ref_date|(fiscal|financial|school)_year|fy"
    r"|year_?(month|quarter|week)|epi_?week"
)
#: The columns that spell a date together.
_DATE_PARTS = {
    "year": r"((iso|epi|mmwr|calendar|fiscal)_?)?(year|yr)|yyyy|jahr|anno|ann[ée]e|a[ñn]o",
    "month": r"month|mon?|mm|monat|mese?|mois",
    "day": r"day|dy|dd|tag|d[ií]a",
    "hour": r"hour|hr|hh",
    "minute": r"minute",
    "quarter": r"(fiscal_?)?(quarter|qtr)|q|quartal|trimestre",
    "week": r"((iso|epi|mmwr|calendar)_?)?(week|wk)(_?(no|num|number|of_year))?|woche|kw|semaine",
    "half": r"half(_?year)?|semester",
    "dayofyear": r"doy|day_?of_?(the_)?year|yday|julian_?day",
    "period": r"period",
}
_LOCATION = re.compile(
    r"(station|site|location|sensor|cell|node|region|state|county|country|city|province|district"
    r"|area|unit|place|entity)(_?(id|code|name))?|id|loc|code|name|(\w+_)?(fips|geoid|id)"
    r"|geo|ref_area|iso_?(code|[23])"
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|average|mean")
_INDEX = re.compile(r"|index|unnamed:_\d+|#")


@dataclass(frozen=True)
class ColumnRoles:
    """A table's layout, and the numbers of the columns that play each role in it."""

    kind: str  #: "long", "wide" (a column a location) or "time-columns".
    time: list[int]  #: One column, several that spell a date together, or none.
    location: list[int]  #: One column, the coordinates, or none.
    values: list[int]
    coordinates: dict[str, int]


def _key(name: str) -> str:
    """A column's name without case or a unit in brackets."""
    return re.sub(r"[\s-]+", "_", re.sub(r"[(\[].*", "", name).strip().lower())


def date_part(name: str) -> str | None:
    """The part of a date that a column's name stands for, such as "year" or "quarter", if any."""
    parts = (part for part, names in _DATE_PARTS.items() if re.fullmatch(names, _key(name)))
    return next(parts, None)


def select_remedy(sheet: Sheet, layout: ColumnRoles) -> str:
    """Advice to select on a column that tells repeated rows apart, or "" if no column does."""
    key = [*layout.time, *layout.location]
    rows = sheet.first[sheet.first.duplicated(key, keep=False)] if key else sheet.first[:0]
    for k in [k for k in sheet.first.columns if k not in (*key, *layout.values)][:30]:
        labels = rows[k].map(label).unique()
        is_category = 1 < len(labels) <= len(rows) / 2
        if is_category and rows.duplicated([*key, k]).sum() < rows.duplicated(key).sum():
            return (
                f"its column {sheet.names[k]!r} tells them apart ({some(labels)}), so pick one "
                f"with select, as in --select '{sheet.names[k]}={labels[0]}'"
            )
    return ""


def is_total(name: str) -> bool:
    """Whether a row's or column's label says that it is a total or a mean. If so, it warns."""
    if found := bool(_TOTAL.fullmatch(name.lower())):
        warn(f"{name!r} is taken as a summary of the table, and left out: rename it to keep it")
    return found


def coordinate_columns(sheet: Sheet, options: Options | None = None) -> dict[str, int]:
    """The columns of "lat" and "lon", or of "x" and "y": as `options` name them, or by guess."""
    keys = [_key(name) for name in sheet.names]
    found: dict[str, int] = {}
    for axis in cf.AXES:
        matches = [k for k, key in enumerate(keys) if cf.is_named(axis, key)]
        if given := getattr(options, axis, None):
            found[axis] = sheet.column(given)
        elif matches:
            found[axis] = matches[0]
    for x, y in ("x", "y"), ("easting", "northing"):
        if len(found) < 2 and x in keys and y in keys:
            found = {"x": keys.index(x), "y": keys.index(y)}
    return found if len(found) == 2 else {}


def find_layout(sheet: Sheet, options: Options) -> ColumnRoles:
    names, kind = sheet.names, options.layout
    coordinates = coordinate_columns(sheet, options if options.coordinates is None else None)
    value = [] if options.var is None or kind in ("wide", "time-columns") else [options.var]
    location = [] if options.location_dim is None else [sheet.column(options.location_dim)]
    header = sheet.header or []
    dated = [k for k, name in enumerate(header) if looks_like_time(name) or looks_like_year(name)]
    time = [] if kind == "time-columns" else _time_columns(sheet, options, location)
    mostly_dated = len(dated) >= max(4, len(names) / 2)
    if kind == "time-columns" or (kind == "auto" and not time and mostly_dated):
        return _times_across(sheet, kind, dated, location, coordinates)

    chosen = [sheet.column(name) for name in value]
    taken = {*time, *location, *chosen}
    coordinates = {} if taken & set(coordinates.values()) else coordinates
    free = [k for k in range(len(names)) if k not in taken and k not in coordinates.values()]
    if sheet.header is not None:
        free = [k for k in free if not _INDEX.fullmatch(_key(names[k]))]
    if kind != "wide" and not location:
        location = _location_column(sheet, free, time, bool(chosen)) or list(coordinates.values())
    if kind == "long" or (kind == "auto" and (location or chosen)):
        for role, columns in ("time_dim", time), ("location_dim", location):
            if not columns:
                raise InputError(
                    f"as a long table, {sheet.name} needs {role}: choose it from "
                    f"{some(names, 12)}. If it is not long, set layout to wide or time-columns"
                )
        numeric = [k for k in free if k not in location and sheet.filled(k) and sheet.is_numeric(k)]
        numeric = [k for k in numeric if _key(names[k]) == "obs_value"] or numeric  # SDMX
        if len(values := chosen or numeric) != 1:
            raise InputError(
                f"cannot tell which column of {sheet.name} holds the values: choose var from "
                f"{some([names[k] for k in values] or names, 12)}, or set layout if it is not long"
            )
        return ColumnRoles("long", time, location, values, coordinates)
    if text := [names[k] or f"number {k + 1}" for k in free if not sheet.is_numeric(k)]:
        warn(f"the columns {some(text)} of {sheet.name} hold text, and are left out")
    values = [k for k in free if sheet.is_numeric(k) and not is_total(names[k])]
    return ColumnRoles("wide", time, [], values, {})


def _time_columns(sheet: Sheet, options: Options, location: list[int]) -> list[int]:
    """The column of the times, or the several that spell a date together, or none."""
    if options.time_dim is not None:
        return [sheet.column(options.time_dim)]
    keys = [_key(name) for name in sheet.names]
    near = [k for k in (*range(min(len(keys), 30)), len(keys) - 1) if k not in location]
    dated = sorted({k for k in near if _mostly(map(looks_like_time, sheet.filled(k)))})
    if "time_period" in keys:  # SDMX, whose other dates say when the table was updated.
        return [keys.index("time_period")]
    named = [k for k, key in enumerate(keys) if _TIME.fullmatch(key) and k not in location]
    if len(dated) == 1 and (dated[0] in named or dated == [0] or not sheet.is_numeric(dated[0])):
        clocks = [k for k in named if _mostly(_is_clock(cell) for cell in sheet.filled(k))]
        return dated + clocks[:1]
    if parts := _date_parts(sheet, near):
        return parts
    found = [k for k in named if k in dated] or named
    found = found or [k for k in dated if not sheet.is_numeric(k)]
    if len(found) > 1:
        choices = some([sheet.names[k] for k in found])
        raise InputError(f"{sheet.name} has several time columns: choose time_dim from {choices}")
    is_index = sheet.header is not None and _INDEX.fullmatch(keys[0]) and sheet.is_numeric(0)
    across = sum(looks_like_year(name) or looks_like_time(name) for name in sheet.names)
    return found or ([0] if is_index and across <= len(keys) / 2 and not location else [])


def _date_parts(sheet: Sheet, columns: list[int]) -> list[int]:
    """The column of the year, and those that divide the year most finely."""
    of = {date_part(sheet.names[k]): k for k in reversed(columns)}
    if "year" not in of:
        return []

    def holds(part: str, pattern: str) -> bool:
        cells = sheet.filled(of[part]) if part in of else []
        texts = (label(cell).removesuffix(".0") for cell in cells)
        return _mostly(bool(re.fullmatch(pattern, text, re.I)) for text in texts)

    if "month" in of and "day" in of:
        return [of[part] for part in ("year", "month", "day", "hour", "minute") if part in of]
    for part, pattern in {
        "dayofyear": r"\d{1,3}",
        "week": r"\D*\d\d?",
        "month": r".+",
        "quarter": r"\D*0?[1-4]\D*|i{1,3}|iv",
        "half": r"\D*[12]",
        "period": r"[mqs]\d\d?",
    }.items():
        if holds(part, pattern):
            return [of["year"], of[part]]
    return []


def _is_clock(cell: object) -> bool:
    return bool(re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", label(cell), re.I))


def _mostly(answers: Iterable[bool]) -> bool:
    found = list(answers)
    return 2 * sum(found) > len(found)


def _location_column(sheet: Sheet, free: list[int], time: list[int], has_value: bool) -> list[int]:
    """The column that tells apart the rows of one time, if the table has one."""
    repeats = bool(time) and sheet.first.duplicated(time).mean() > 0.3
    named = [k for k in free if _LOCATION.fullmatch(_key(sheet.names[k]))]
    text = [k for k in free[:30] if not sheet.is_numeric(k)]
    text = [k for k in text if len(sheet.filled(k)) > 0.9 * min(300, len(sheet.first))]
    if not repeats and not named and len(free) - len(text) > 1 and not has_value:
        return []  # A wide table with a column of notes.
    found = sorted({*named, *text})
    found = [k for k in found if sheet.first[k].nunique() > 1] or found  # Not units or sources.
    if several := len(found) > 1 and bool(time):
        found = [k for k in found if not sheet.first.duplicated([*time, k]).any()] or [
            k for k in found if k in named and _key(sheet.names[k]) != "unit"
        ][:1]  # The rows repeat for another reason, which the reading will name.
        found = [k for k in found if k in named] or found
        if all(sheet.first.groupby(a)[b].nunique().max() == 1 for a in found for b in found):
            found = found[:1] if repeats else found  # Names and codes of the same places.
    unknown = several or (repeats and not coordinate_columns(sheet))
    if len(found) > 1 or (unknown and not found):
        apart = [k for k in free[:30] if not sheet.first.duplicated([*time, k]).any()]
        choices = some([sheet.names[k] for k in found or apart or free], 12)
        raise InputError(
            f"cannot tell which column of {sheet.name} names the locations: choose location_dim "
            f"from {choices}, or set layout to wide if each column is one"
        )
    return found


def _times_across(
    sheet: Sheet, kind: str, dated: list[int], location: list[int], coordinates: dict[str, int]
) -> ColumnRoles:
    """The roles of the columns in a table that has a column for each time."""
    others = [k for k in range(len(sheet.names)) if k not in (*location, *coordinates.values())]
    if len(dated) < 4:
        dated = [k for k in others if sheet.is_numeric(k) and (k or location)]
    labels = [k for k in others if k not in set(dated)]
    labels.sort(key=lambda k: sheet.is_numeric(k) and not sheet.names[k])  # Row numbers last.
    labels.sort(key=lambda k: any(isinstance(c, float) and c % 1 > 0 for c in sheet.filled(k)))
    named = [k for k in labels if _LOCATION.fullmatch(_key(sheet.names[k]))]
    named = [k for k in named if _key(sheet.names[k]) != "unit" and sheet.first[k].nunique() > 1]
    distinct = [k for k in labels if not sheet.first[k].duplicated().any()]
    location = location or (distinct or named or labels)[:1]
    if kind == "auto" and not location and not coordinates and looks_like_year(sheet.names[0]):
        raise InputError(
            f"the columns of {sheet.name} ({some(sheet.names, 3)}) may be years or locations: "
            "set layout to time-columns or wide"
        )
    if location and not distinct and coordinates and location[0] in labels:
        location = []
    return ColumnRoles("time-columns", [], location, dated, coordinates)
