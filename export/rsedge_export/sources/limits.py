"""Limits on a configuration's numbers, by which libraries size lists and pictures unchecked."""

import re
from collections.abc import Iterator
from itertools import islice

from rsedge_export.errors import ExportError
from rsedge_runtime.datasets.dataset import MOST_CLASSES

_RANGES = {
    re.compile(r"(.*_)?(layers|depths?|blocks|stages|heads|repeats)"): (None, 1000),
    re.compile(r"depth_(multiplier|coefficient)"): (None, 100),
    re.compile(r"(crop_|pad_)?size|height|width|(short|long)est_edge"): (None, 4096),
    re.compile(r"crop_pct"): (0.25, 2),
    re.compile(r"num_labels"): (None, MOST_CLASSES),
}
_MOST_SETTINGS = 10**5
_MOST_DEPTH = 8


def check_settings(settings: object, place: object) -> None:
    found = list(islice(_values(settings, "", 0), _MOST_SETTINGS + 1))
    if len(found) > _MOST_SETTINGS:
        raise ExportError(
            f"{place} is over the limit of {_MOST_SETTINGS:,} settings. Check that it is the "
            "right file."
        )
    for name, value in found:
        if not isinstance(value, (int, float)):
            continue
        for pattern, (least, most) in _RANGES.items():
            if pattern.fullmatch(name) and (value > most or (least and value < least)):
                limit = f"{least} to {most}" if least else f"{most:,}"
                raise ExportError(
                    f"{place} sets {name} to {value}, beyond the limit of {limit}. Correct it."
                )


def _values(value: object, name: str, depth: int) -> Iterator[tuple[str, object]]:
    """Each with the key that it stands under."""
    yield name, value
    if depth == _MOST_DEPTH or name == "label2id":  # whose keys are the user's words
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _values(inner, key if isinstance(key, str) else "", depth + 1)
    elif isinstance(value, (list, tuple)):
        for inner in value:
            yield from _values(inner, name, depth + 1)
