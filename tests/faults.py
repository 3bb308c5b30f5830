"""Stepping in at each moment at which a command changes the disk."""

import os
import sys
from contextlib import contextmanager
from threading import current_thread, main_thread

_CHANGES = {"os.link", "os.mkdir", "os.remove", "os.rename", "os.rmdir", "shutil.rmtree"}
_watchers = []


def _audit(event, arguments):
    if not _watchers or not (
        event in _CHANGES or (event == "open" and arguments[2] & os.O_ACCMODE)
    ):
        return
    folder, action = watcher = _watchers[0]
    # A relative name is one inside a folder that is being removed.
    inside = str(arguments[0]).startswith(str(folder)) or event in ("os.remove", "os.rmdir")
    if inside and current_thread() is main_thread():
        _watchers.clear()
        try:
            action()
        finally:
            _watchers.append(watcher)


sys.addaudithook(_audit)


@contextmanager
def before_each_change(folder, action):
    _watchers.append((folder, action))
    try:
        yield
    finally:
        _watchers.clear()
