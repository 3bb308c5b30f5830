"""What a netCDF variable's dimensions say of it, from the tags in which GDAL passes them on."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress

Tags = Mapping[str, str]  # of a dataset

_OUR_CALENDAR = ("standard", "gregorian", "proleptic_gregorian")
_DEGREES = re.compile(r"degrees?_?(e|n)(?:ast|orth)?", re.IGNORECASE)  # in all CF's spellings


def band_names(tags: Tags, count: int) -> list[str] | None:
    """xarray has them as a dimension's labels, and rioxarray as a list in `long_name`."""
    lists = list(_dimensions(tags).values())
    lists += [_items(value) for key, value in tags.items() if key.endswith("#long_name")]
    named = (x for x in lists if len(x) == count > 1 and all(each[:1].isalpha() for each in x))
    return next(named, None)


def dates(tags: Tags) -> list[str | None]:
    """Of each step of its time axis, which counts in units such as "days since 1970-01-01"."""
    for name, steps in _dimensions(tags).items():
        unit, since, start = tags.get(f"{name}#units", "").partition(" since ")
        if since and tags.get(f"{name}#calendar", "standard") in _OUR_CALENDAR:
            return [_date(start, unit, step) for step in steps]
    return []


def is_in_degrees(tags: Tags) -> bool:
    """CF asks for no coordinate system where the axes are longitude and latitude."""
    units = (_DEGREES.fullmatch(value) for key, value in tags.items() if key.endswith("#units"))
    return {found[1].lower() for found in units if found} == {"e", "n"}


def _dimensions(tags: Tags) -> dict[str, list[str]]:
    """The values along each, but for the two of the grid."""
    names = _items(tags.get("NETCDF_DIM_EXTRA", ""))
    return {name: _items(tags.get(f"NETCDF_DIM_{name}_VALUES", "")) for name in names}


def _items(text: str) -> list[str]:
    return text.strip("{}").split(",") if text.startswith("{") else [text]


def _date(start: str, unit: str, step: str) -> str | None:
    with suppress(OverflowError, TypeError, ValueError):
        elapsed = datetime.timedelta(**{unit: float(step)})
        return (datetime.datetime.fromisoformat(start[:19]) + elapsed).date().isoformat()
    return None
