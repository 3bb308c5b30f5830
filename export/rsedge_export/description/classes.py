"""The names of a model's classes, in the order of its logits."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from rsedge_export.description.guesses import INSIST, Guess, class_argument
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_runtime import arguments
from rsedge_runtime.datasets import check_class_count, class_names, read_dataset
from rsedge_runtime.datasets.dataset import canonical
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log
from rsedge_runtime.storage.files import is_container
from rsedge_runtime.storage.tables import read_names, read_text

Names = tuple[str, ...]

MOST_JSON_BYTES = 10**7


def choose_classes(
    given: object, config: ModelConfig, insisting: bool = False
) -> tuple[Names, Guess | None]:
    """From the argument `classes` and the model, with what is in doubt about their order."""
    if given is None and config.classes is None:
        raise ExportError(
            "The model doesn't name its classes. Add `classes` with the names in the order of "
            "the logits: a,b,c, or a file with one on each line, or the training folder."
        )
    names, guess = _given(config.classes if given is None else given, config)
    check_class_count(len(names), "The model" if given is None else "`classes`")
    if len(names) < 2 or not all(name.strip() for name in names):
        raise ExportError(
            "`classes` must be two or more names, in logit order, and none empty. For a model "
            "with one logit, name what it is not first, as in `classes=other,ship`."
        )
    if guess is None and config.classes and not insisting:
        guess = _against_the_model(names, config.classes)
    return _distinct(names), guess


def class_folders(given: object) -> Path | None:
    """The argument `classes`, if it is a folder of class folders."""
    if not isinstance(given, (str, os.PathLike)) or _is_list(given):
        return None
    path = arguments.path("classes", given)
    return path if is_container(path) else None


def natural_order(names: Iterable[str]) -> Names:
    """As timm sorts class folders: numbers by their value, and letters without their case."""

    def key(name: str) -> list[int | str]:
        parts = re.split(r"(\d+)", name.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    return tuple(sorted(names, key=key))


def listed_names(found: object) -> Names | None:
    """From a list, or a mapping from name to index or from index to name. None from all else."""
    if isinstance(found, dict):
        by_name = all(type(value) is int for value in found.values())
        index = (
            {str(v): k for k, v in found.items()} if by_name else {str(k): found[k] for k in found}
        )
        found = [index.get(str(position)) for position in range(len(found))]
    if isinstance(found, (list, tuple)) and found and all(isinstance(x, str) for x in found):
        return tuple(found)
    return None


def read_json(path: Path) -> object:
    try:
        return json.loads(read_text(path, MOST_JSON_BYTES))
    except (RecursionError, ValueError) as error:
        raise ExportError(
            f"{path} is not valid JSON ({error}). Mend it, or copy it again."
        ) from error


def _given(classes: object, config: ModelConfig) -> tuple[Names, Guess | None]:
    if isinstance(classes, (set, frozenset)):
        raise arguments.wrong("classes", classes, "Give a list, in the order of the logits.")
    if not isinstance(classes, (str, os.PathLike)):
        return arguments.several("classes", classes, arguments.text), None
    if _is_list(classes):
        return tuple(name.strip() for name in str(classes).split(",")), None
    if (folders := class_folders(classes)) is not None:
        return _ordered(class_names(read_dataset(folders).scenes), config)
    return _listed_in(arguments.path("classes", classes)), None


def _is_list(classes: str | os.PathLike[str]) -> bool:
    return isinstance(classes, str) and "," in classes and not os.path.exists(classes)  # noqa: PTH110


def _listed_in(path: Path) -> Names:
    if not path.is_file():
        raise ExportError(
            f"There is no file {path}. Give `classes` a file, or two or more names as a,b,c."
        )
    if path.suffix.lower() != ".json":
        return tuple(read_names(path))
    if (names := listed_names(read_json(path))) is None:
        raise ExportError(
            f'{path} is not a JSON list of class names. Write ["a", "b"], or {{"a": 0, "b": 1}}.'
        )
    return names


def _ordered(folders: Names, config: ModelConfig) -> tuple[Names, Guess | None]:
    """Folders have no order of their own, and libraries differ in the one that they give them."""
    if config.classes and sorted(config.classes) == sorted(folders):
        return config.classes, None
    places = {_plain(name): index for index, name in enumerate(config.classes or ())}
    if sorted(places) == sorted(map(_plain, folders)):
        return tuple(sorted(folders, key=lambda name: places[_plain(name)])), None
    natural = natural_order(folders)
    if config.natural_order is not None or natural == folders:
        return natural if config.natural_order else folders, None
    readings = {
        "as torchvision and Keras sort them": class_argument(folders),
        "as timm sorts them": class_argument(natural),
    }
    moved = tuple(name for name, other in zip(folders, natural, strict=True) if name != other)
    return folders, Guess("In which order did training take the class folders?", readings, moved)


def _against_the_model(names: Names, own: Names) -> Guess | None:
    """Other names for its classes are fine, but not its own names in other places."""
    known = set(map(_plain, own))
    pairs = zip(names, map(_plain, own), strict=False)
    if not (moved := tuple(x for x, here in pairs if _plain(x) != here and _plain(x) in known)):
        return None
    readings = {"the one that was given": INSIST, "the model's own": class_argument(own)}
    return Guess("`classes` has another order than the model. Which is right?", readings, moved)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", canonical(name)).casefold()


def _distinct(names: Sequence[str]) -> Names:
    """ImageNet has two cranes: the bird and the machine."""
    taken = set(names)
    result = []
    seen = Counter[str]()
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    if renamed := [new for old, new in zip(names, result, strict=True) if old != new]:
        log.warning(
            "A class's name is repeated, so it is numbered: %s.", join_names(map(repr, renamed))
        )
    return tuple(result)
