"""What a run takes over from its teacher, so that the two can be a cascade."""

from contextlib import suppress
from math import inf
from pathlib import Path
from typing import Any

from rsedge.runs import RUN, checkpoint_path
from rsedge.training.config import Settings
from rsedge.training.metrics import Metrics
from rsedge_runtime import RsedgeError

_SPLIT = ("train_ratio", "val_ratio", "seed")
_NETWORK = ("model", "options", "bands", "nodata", "scaled")


def inherited(given: Settings) -> dict[str, Any]:
    """Its split if it had a `val_ratio` or is copied for smaller images; and a copy's network."""
    if (teacher := _teacher_settings(given)) is None:
        return {}
    shrinks = _starts_as_teacher(given) and (given.image_size or inf) < (teacher.image_size or 0)
    if teacher.val_ratio is None and not shrinks:
        return {}
    names = _SPLIT + (_NETWORK if _starts_as_teacher(given) else ())
    return {name: getattr(teacher, name) for name in names}


def size_to_shrink_from(settings: Settings, size: int) -> int | None:
    """The teacher's image size, if the run is a copy of it for smaller images."""
    teacher = _teacher_settings(settings)
    if teacher is None or not _starts_as_teacher(settings):
        return None
    is_same = (teacher.model, teacher.options) == (settings.model, settings.options)
    return teacher.image_size if is_same and size < (teacher.image_size or 0) else None


def _starts_as_teacher(settings: Settings) -> bool:
    paths = (Path(each or "") for each in (settings.weights, settings.teacher))
    return len(set(map(checkpoint_path, paths))) == 1


def _teacher_settings(settings: Settings) -> Settings | None:
    if settings.teacher and RUN.matches(run := checkpoint_path(Path(settings.teacher)).parent):
        with suppress(RsedgeError):  # its checkpoint alone can still teach
            return Metrics.read(run).settings
    return None
