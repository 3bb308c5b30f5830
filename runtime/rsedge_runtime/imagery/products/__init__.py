"""Products as their makers ship them. A maker's file says which of its files are which bands.

Only this module is imported until a name shows that there may be a product.
"""

import datetime
import re
from contextlib import suppress

BAND_SUFFIXES = (".tif", ".tiff", ".jp2")
METADATA_SUFFIXES = (".txt", ".xml", ".json", ".safe")

_DATE = r"(?<!\d)((?:19|20)\d\d)([-:]?)(\d\d)\2(\d\d)(?:\d{6})?(?!\d)"


def date_in(text: str) -> str | None:
    """The first in a file's name or a tag, in ISO 8601."""
    for year, _, month, day in re.findall(_DATE, text):
        with suppress(ValueError):
            return datetime.date(int(year), int(month), int(day)).isoformat()
    return None
