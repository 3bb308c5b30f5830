"""Which kind of teacher a `teacher` argument means."""

import re
from pathlib import Path

from rsedge.runs import checkpoint_path
from rsedge.training.config import Settings
from rsedge_runtime import arguments

HUB = "hf:"
CONFIG = "config.json"

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILES = (".safetensors", ".pth", ".pt", ".ckpt", ".bin", ".onnx")


def stored_name(teacher: object) -> str:
    """An absolute path, or hf:OWNER/NAME. A name is the hub's if no folder here is its owner."""
    path = arguments.path("teacher", teacher)
    name = path.as_posix()
    if name.startswith(HUB):
        if not _HUB_NAME.fullmatch(name.removeprefix(HUB)):
            raise arguments.wrong("teacher", teacher, "Give a hub model as hf:OWNER/NAME.")
        return name
    if _HUB_NAME.fullmatch(name) and not path.parent.exists() and path.suffix not in _FILES:
        return HUB + name
    return str(path.resolve())


def foundation_name(settings: Settings) -> str | None:
    """The teacher, if it is a model of the hub or a folder of one."""
    name = settings.teacher
    return name if name and (name.startswith(HUB) or Path(name, CONFIG).is_file()) else None


def trained_checkpoint(settings: Settings) -> Path | None:
    """The teacher, if rsedge trained it."""
    if settings.teacher is None or foundation_name(settings):
        return None
    return checkpoint_path(Path(settings.teacher))
