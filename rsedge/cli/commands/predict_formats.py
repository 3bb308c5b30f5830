"""The forms in which `rsedge predict` writes its results."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from rsedge.cli.messages import in_flags
from rsedge_runtime import ImageError
from rsedge_runtime.errors import join_names
from rsedge_runtime.extras import install_line, is_installed
from rsedge_runtime.progress import log
from rsedge_runtime.storage import geojson
from rsedge_runtime.storage.outputs.naming import named_format, require_format

if TYPE_CHECKING:
    from rsedge_runtime import Prediction

Record = dict[str, object]
# Takes the file, the keys of a classified image's record, the longest label's length, the records.
Format = Callable[[IO[str], list[str], int, Iterable[Record]], None]
_WIDTHS = {"time": 8, "longitude": 13, "latitude": 12, "window": 19, "timestamp": 14, "lag": 6}
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def record(result: Prediction | ImageError, keys: list[str]) -> Record:
    if isinstance(result, ImageError):
        kept = {"keep": result.keep} if "keep" in keys else {}
        return {"path": result.path, "error": in_flags(result.reason), **kept}
    return dict.fromkeys(keys) | result.to_dict()


def _flat(row: Record) -> Record:
    """With its labels in one cell, as a multi-label table has them."""
    flat = dict(row)
    if isinstance(labels := row.get("labels"), list):
        flat["labels"] = ";".join(labels)
    if isinstance(top := row.get("top"), list):
        flat["top"] = ";".join(f"{x['label']}:{x['confidence']:.3f}" for x in top)
    if isinstance(window := row.get("window"), list):
        flat["window"] = ";".join(map(str, window))
    return flat


def _table(file: IO[str], keys: list[str], width: int, records: Iterable[Record]) -> None:
    width = max(width, len("label"))
    extras = [key for key in keys[3:] if key not in ("top", "ood_score")]
    widths = {key: _WIDTHS.get(key, len(key)) for key in extras}
    header = [f"{'label':{width}}", "confidence", *(key.rjust(widths[key]) for key in extras)]
    file.write("  ".join([*header, "path"]) + "\n")
    for row in (row for row in records if "error" not in row):
        shown = _flat(row)
        cells = [_one_line(row["label"]).ljust(width), f"{row['confidence']:10.3f}"]
        cells += [_cell(key, shown[key]).rjust(widths[key]) for key in extras]
        file.write("  ".join([*cells, _one_line(row["path"])]) + "\n")
        for other in cast(list[Record], row.get("top", []))[1:]:
            file.write(f"{_one_line(other['label']):{width}}  {other['confidence']:10.3f}\n")


def _cell(key: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else ""
    if value is None:
        return "-"
    return f"{value:.3f}" if key in ("time", "timestamp", "lag") else _one_line(value)


def _one_line(value: object) -> str:
    """A line break in a name would forge a row, and an escape code would steer the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(value))


def _csv(
    file: IO[str], keys: list[str], _width: int, records: Iterable[Record], delimiter: str = ","
) -> None:
    from rsedge_runtime.inference.live.prediction import LIVE_KEYS
    from rsedge_runtime.inference.prediction import KEYS
    from rsedge_runtime.storage.tables import write_row

    # These come after `error`, which programs may count on finding in its place.
    later = (*KEYS[KEYS.index("time") :], *LIVE_KEYS, "file")
    columns = sorted([*keys, "error"], key=lambda key: key in later)
    write_row(file, columns, delimiter)
    for row in records:
        write_row(file, map(_flat(row).get, columns), delimiter)


def _jsonl(file: IO[str], _keys: list[str], _width: int, records: Iterable[Record]) -> None:
    for row in records:
        file.write(json.dumps(row) + "\n")


def _json(file: IO[str], _keys: list[str], _width: int, records: Iterable[Record]) -> None:
    file.write("[")
    for index, row in enumerate(records):
        file.write((",\n" if index else "\n") + json.dumps(row))
    file.write("\n]\n")


def _geojson(file: IO[str], _keys: list[str], _width: int, records: Iterable[Record]) -> None:
    images = set[object]()
    is_placed = dict[object, bool]()
    with geojson.collection(file) as add:
        for row in records:
            place = _point(row)
            add(place, row)
            if row.get("time") is not None:
                is_placed[row["path"]] = place is not None or is_placed.get(row["path"], False)
            elif place is None:
                images.add(row["path"])
    if images:
        missing = not is_installed("rasterio") or not is_installed("pyproj")
        log.warning(
            "rsedge found no GPS position or georeferencing in %d images, which get no geometry.%s",
            len(images),
            f" Georeferencing needs the geo extra. {install_line('geo')}" if missing else "",
        )
    if unplaced := [video for video, placed in is_placed.items() if not placed]:
        log.warning(
            "The frames of %s get no geometry. rsedge reads positions from a KLV or subtitle "
            "track, from a .SRT or .ASS file of a video's name, or live from `mavlink`.",
            join_names(unplaced),
        )


def _point(row: Record) -> dict[str, Any] | None:
    longitude, latitude = (cast(float | None, row.get(key)) for key in ("longitude", "latitude"))
    return None if longitude is None or latitude is None else geojson.point(longitude, latitude)


FORMATS: dict[str, Format] = {
    "table": _table,
    "csv": _csv,
    "tsv": partial(_csv, delimiter="\t"),
    "json": _json,
    "jsonl": _jsonl,
    "geojson": _geojson,
}
# The formats that a file's ending may stand for, the default first.
_ENDINGS = {
    "csv": ("csv",),
    "tsv": ("tsv",),
    "json": ("json", "jsonl", "geojson"),
    "jsonl": ("jsonl",),
    "ndjson": ("jsonl",),
    "geojson": ("geojson",),
}


def choose_format(form: str | None, output: Path | None, default: str = "table") -> Format:
    if output is None or (ending := named_format(output)) is None:
        return FORMATS[form or default]
    fitting = [each for each, forms in _ENDINGS.items() if form is None or form in forms]
    content = f"the format is {form}" if form else "predict doesn't write that format"
    require_format(output, fitting, content)
    return FORMATS[form or _ENDINGS[ending][0]]
