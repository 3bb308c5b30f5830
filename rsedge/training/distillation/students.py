"""What a run takes over from its teacher, so that the two can be a cascade."""

from contextlib import suppress
from math import inf
from pathlib import Path
from typing import Any

from rsedge.checkpoint import load_checkpoint
from rsedge.runs import RUN, checkpoint_path
from rsedge.training.config import STUDENT, Settings
from rsedge.training.distillation.naming import trained_checkpoint
from rsedge.training.metrics import Metrics
from rsedge_runtime import RsedgeError
from rsedge_runtime.options import ValueOptions

_SPLIT = ("train_ratio", "val_ratio", "seed")
_NETWORK = ("model", "options")
# How its images are read.
IMAGERY = (
    "bands",
    "tile_meters",
    "blank_is_data",
    *(each.name for each in ValueOptions.declared()),
)


def inherited(given: Settings) -> dict[str, Any]:
    """A student's split and imagery, and a copy's network. A smaller copy is a student.

    Any other run takes only the split, and only of a teacher that had a `val_ratio`.
    """
    if (teacher := _teacher_settings(given)) is None:
        return {}
    is_copy = starts_as_teacher(given)
    shrinks = is_copy and (given.image_size or inf) < (teacher.image_size or 0)
    is_student = shrinks or given.recipe == STUDENT
    if teacher.val_ratio is None and not is_student:
        return {}
    names = _SPLIT + (IMAGERY if is_copy or is_student else ()) + (_NETWORK if is_copy else ())
    taken = {name: getattr(teacher, name) for name in names}
    if given.nodata is not None:
        taken.pop("blank_is_data", None)
    return taken | ({"recipe": STUDENT} if is_student else {})


def teacher_size(settings: Settings) -> int:
    """The side of the images that a student's teacher takes."""
    checkpoint = trained_checkpoint(settings)
    if checkpoint is None:
        raise RsedgeError(
            f'The recipe "{STUDENT}" learns the answers of a trained network. Give its run as '
            "`teacher`."
        )
    return load_checkpoint(checkpoint).preprocessing.height


def size_to_shrink_from(settings: Settings, size: int) -> int | None:
    """The teacher's image size, if the run is a copy of it for smaller images."""
    teacher = _teacher_settings(settings)
    if teacher is None or not starts_as_teacher(settings):
        return None
    is_same = (teacher.model, teacher.options) == (settings.model, settings.options)
    return teacher.image_size if is_same and size < (teacher.image_size or 0) else None


def starts_as_teacher(settings: Settings) -> bool:
    paths = (Path(each or "") for each in (settings.weights, settings.teacher))
    return len(set(map(checkpoint_path, paths))) == 1


def _teacher_settings(settings: Settings) -> Settings | None:
    if settings.teacher and RUN.matches(run := checkpoint_path(Path(settings.teacher)).parent):
        with suppress(RsedgeError):  # its checkpoint alone can still teach
            return Metrics.read(run).settings
    return None
