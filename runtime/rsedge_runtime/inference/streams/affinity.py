"""Which sources of images are read in the caller's thread."""

import gc
import sys
from collections.abc import Iterator
from types import FunctionType, GeneratorType, ModuleType

import numpy as np

_DEPTH, _WIDTH = 6, 64  # of the search through what a source refers to


def stays_in_this_thread(source: object) -> bool:
    """A list never waits. Nor does SQLite, which refuses any other thread than its own."""
    if isinstance(source, (list, tuple, set, frozenset, np.ndarray)):
        return True
    if (sqlite := sys.modules.get("sqlite3")) is None:
        return False
    level = [source]
    for _ in range(_DEPTH):
        if any(issubclass(type(x), (sqlite.Connection, sqlite.Cursor)) for x in level):
            return True
        level = list({id(part): part for whole in level for part in _parts(whole)}.values())
    return False


def _parts(value: object) -> Iterator[object]:
    """What it holds, and the globals that its code names."""
    if type(value) is GeneratorType and (frame := value.gi_frame) is not None:
        yield from frame.f_locals.values()
        yield from map(frame.f_globals.get, frame.f_code.co_names)
    elif type(value) is FunctionType:
        yield from value.__closure__ or ()
        yield from map(value.__globals__.get, value.__code__.co_names)
    elif not issubclass(type(value), (type, ModuleType)):
        held = gc.get_referents(value)
        yield from held if len(held) < _WIDTH else ()
