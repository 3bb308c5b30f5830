"""A command as a well-behaved process: its standard streams and its exit status."""

import atexit
import errno
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from rsedge.cli.messages import in_flags
from rsedge.cli.signals import Terminated, unwinding_on_signals
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line, is_out_of_memory
from rsedge_runtime.progress import log

_SIGPIPE = 13
_REMEDIES = {
    errno.ENOSPC: "Free some disk space, or write to another disk.",
    errno.EACCES: "Check the permissions, or use another folder.",
    errno.EROFS: "Write to another folder.",
}


class Commands(click.Group):
    """Ends a failure with one message and status 1, and a signal with 128 plus its number."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        _open_standard_streams()
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        # Pillow warns from 89 megapixels on, and the runtime has a limit of its own. The
        # category would import Pillow now, where `predict` does that while its network loads.
        warnings.filterwarnings("ignore", "Image size .* decompression bomb", module="PIL")
        try:
            with unwinding_on_signals():
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except BrokenPipeError:  # as after `| head`
            _discard_output()
            ctx.exit(128 + _SIGPIPE)
        except (KeyboardInterrupt, Terminated) as stop:
            with suppress(OSError):  # the terminal may be what has gone
                log.debug("Stopped.", exc_info=True)
            ctx.exit(128 + (stop.args[0] if isinstance(stop, Terminated) else signal.SIGINT))
        except Exception as error:
            if not isinstance(error, (RsedgeError, OSError)) and not is_out_of_memory(error):
                raise
            log.debug("The command failed.", exc_info=True)
            raise click.ClickException(_message(error)) from error


@contextmanager
def as_short_process() -> Iterator[None]:
    """If the block exits with status 0, Python doesn't take its modules apart, which is slow.

    It still waits for threads, and calls what the block has registered with `atexit`.
    """

    def leave() -> None:
        if status == 0:
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)

    status: object = None
    atexit.register(leave)
    try:
        yield
    except SystemExit as end:
        status = end.code
        raise


def _message(error: Exception) -> str:
    if isinstance(error, RsedgeError):
        return in_flags(error)
    if not isinstance(error, OSError):
        return _out_of_memory(error)
    where = f"{error.filename}: " if error.filename else ""
    remedy = _REMEDIES.get(error.errno or 0, "Check the path and the disk.")
    return f"{where}{error.strerror or first_line(error)}. {remedy}"


def _out_of_memory(error: Exception) -> str:
    if "CUDA" not in str(error).upper():
        return "Out of memory. Try a smaller batch or image."
    return (
        "The GPU is out of memory. Close other programs on it, try a smaller batch size or image, "
        'or set CUDA_VISIBLE_DEVICES="" to use the CPU.'
    )


def _open_standard_streams() -> None:
    """If one is closed, the next file would get its number, and with it whatever is printed."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None or getattr(stream, "closed", False):
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: PTH123, SIM115


def _discard_output() -> None:
    """What is still buffered would fail again when Python ends."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
