"""Label Studio's exports. Its CSV, TSV and JSON-MIN have a row for each annotation, and its JSON
is brought to that form."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ....errors import RsedgeError, join_names
from ....progress import log
from .. import headers
from .cells import Cells, Row, is_object, listed_names

_OWN_COLUMNS = frozenset(
    """
    id annotation_id annotator created_at updated_at lead_time agreement history was_cancelled
    """.split()  # noqa: SIM905
)
RULES = ("majority", "unanimous")

Record = tuple[int, dict[str, Any]]  # with its number


def is_task(record: dict[str, Any]) -> bool:
    has_results = not record.keys().isdisjoint(("annotations", "completions", "predictions"))
    return has_results and isinstance(record.get("data"), dict)


def flattened(tasks: Sequence[Record]) -> tuple[list[Record], tuple[str, ...]]:
    """A record for each annotation that counts, or one with no label; and the answers' names.

    Raises AttributeError, KeyError or TypeError for a task of another structure.
    """
    answered = [(number, task["data"], _answers(task)) for number, task in tasks]
    names = tuple(dict.fromkeys(name for _, _, each in answered for x in each for name in x))
    records = []
    for number, data, annotations in answered:
        # A field of the task's data may have an answer's name, and is no answer.
        common = {key: value for key, value in data.items() if key not in names}
        common |= {"id": number, "annotator": None, "annotation_id": None}
        own = [common | x | {"annotation_id": index} for index, x in enumerate(annotations, 1)]
        records += [(number, record) for record in own or [common]]
    return records, names


def _answers(task: dict[str, Any]) -> list[dict[str, list[Any]]]:
    """Of each annotation that was not skipped. One that is marked as the truth counts alone."""
    made = task.get("annotations") or task.get("completions") or []
    kept = [x for x in made if not x.get("was_cancelled") and not x.get("skipped")]
    found: list[dict[str, list[Any]]] = []
    for annotation in [x for x in kept if x.get("ground_truth")] or kept:
        found.append(defaultdict(list))
        for result in annotation["result"]:
            if "from_name" in result:  # a relation between two regions has none
                found[-1][str(result["from_name"])].append(result["value"])
    return found


def is_export(header: Sequence[str] | None) -> bool:
    return {"annotation_id", "annotator"} <= {name.casefold() for name in header or ()}


def label_columns(path: Path, cells: Cells, taken: Sequence[int]) -> list[int]:
    """Those that may hold the classes of whole images. `taken` are the columns of the images."""
    header = cells.header or []
    if cells.answers is not None:
        filled = [n for n, name in enumerate(header) if name in cells.answers]
    else:
        filled = [
            n
            for n, name in enumerate(header)
            if n not in taken
            and name.casefold() not in _OWN_COLUMNS
            and headers.plain(name) not in headers.SPLITS | headers.INDICES
            and any(row[n] for _, row in cells.rows)
        ]
    if not filled:
        raise _no_annotations(path)
    found = [n for n in filled if all(_choices(row[n]) is not None for _, row in cells.rows)]
    if not found:
        raise _not_choices(path, [header[n] for n in filled])
    return found


def one_row_an_image(
    path: Path, cells: Cells, columns: tuple[int, int], rule: str | None, flag: str
) -> list[Row]:
    """Each with the list of its classes. `columns` are those of the images and of the labels."""
    column = columns[1]
    tasks = _annotations(cells, *columns)
    if not any(tasks.values()):
        raise _no_annotations(path)
    rows = []
    disputed = []
    for annotations in filter(None, tasks.values()):
        line, first = annotations[0]
        votes = Counter(_answer(path, cells, row[column], column) for _, row in annotations)
        ((answer, count),) = votes.most_common(1)
        if len(votes) == 1 or (rule == "majority" and 2 * count > len(annotations)):
            cell = json.dumps(answer, ensure_ascii=False)
            rows.append((line, [*first[:column], cell, *first[column + 1 :]]))
        else:
            disputed.append(line)
    where = f"{cells.unit} {join_names(disputed, 5)}"
    if disputed and (rule is None or not rows):
        raise RsedgeError(
            f"{path}, {where}: the annotators disagree. Add `columns={flag}:majority` to take "
            f"the label that most gave, or `columns={flag}:unanimous` to leave such images out."
        )
    if disputed:
        log.info("%s: leaving out the images on which the annotators disagree (%s).", path, where)
    if unlabelled := sum(not annotations for annotations in tasks.values()):
        log.info("%s: leaving out %d tasks that have no annotation.", path, unlabelled)
    return rows


def _annotations(cells: Cells, images: int, column: int) -> dict[str, list[Row]]:
    """By their image, as two exports that were joined may give one number to two tasks."""
    own = [name.casefold() for name in cells.header or ()].index("annotation_id")
    tasks: dict[str, list[Row]] = {}
    for line, row in cells.rows:
        annotations = tasks.setdefault(row[images], [])
        if row[own] or row[column]:
            annotations.append((line, row))
    return tasks


def _answer(path: Path, cells: Cells, cell: str, column: int) -> tuple[str, ...]:
    if (names := _choices(cell)) is None:
        raise _not_choices(path, [(cells.header or [])[column]])
    return tuple(sorted(set(names)))


def _choices(cell: str) -> list[str] | None:
    """One choice is written as its name alone."""
    if is_object(cell):
        return listed_names(cell)
    return listed_names(cell) or ([cell] if cell not in ("", "[]") else [])


def _no_annotations(path: Path) -> RsedgeError:
    return RsedgeError(
        f"{path} is an export of Label Studio in which no task has a label. A prediction, a draft "
        "or a skipped task is none. Submit annotations there, and export them again."
    )


def _not_choices(path: Path, names: Sequence[str]) -> RsedgeError:
    return RsedgeError(
        f"{path} is an export of Label Studio in which {join_names(names)} holds regions or other "
        "values, and not the classes of whole images. Label the images with Choices or Taxonomy."
    )
