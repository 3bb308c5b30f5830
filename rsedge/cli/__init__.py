"""The `rsedge` command. Each subcommand imports what is heavy only when it runs."""

import errno
import warnings
from typing import Any

import click
from PIL import Image

from rsedge.cli import (
    benchmark,
    build,
    demo,
    doctor,
    download,
    evaluate,
    explain,
    export,
    features,
    inspect,
    map,
    models,
    predict,
    report,
    train,
)
from rsedge.cli.options import verbosity
from rsedge_runtime import RsedgeError, __version__

_REMEDIES = {
    errno.ENOSPC: "Free some disk space, or write to another disk.",
    errno.EACCES: "Check the permissions, or use another folder.",
    errno.EROFS: "Write to another folder.",
}


class _Commands(click.Group):
    """Ends each foreseeable failure with one message and exit status 1."""

    def invoke(self, ctx: click.Context) -> Any:
        # Pillow warns from 89 megapixels on, and the runtime has a limit of its own.
        warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
        try:
            return super().invoke(ctx)
        except RsedgeError as error:
            raise click.ClickException(str(error)) from error
        except OSError as error:
            if error.errno == errno.EPIPE:  # as after `| head`; click ends quietly
                raise
            where = f"{error.filename}: " if error.filename else ""
            remedy = _REMEDIES.get(error.errno or 0, "Check the path and the disk.")
            raise click.ClickException(f"{where}{error.strerror or error}. {remedy}") from error
        except MemoryError as error:
            raise click.ClickException("Out of memory. Try a smaller batch or image.") from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="rsedge")
@verbosity
def main() -> None:
    """Remote-sensing scene classifiers, from training to the edge.

    \b
    Example:
      rsedge train scenes/ -o run
      rsedge export run -o bundle
      rsedge predict bundle photos/
    """


for _module in (
    *(download, models, train, export, demo),
    *(doctor, build, inspect, predict, map, evaluate, benchmark),
    *(report, explain, features),
):
    main.add_command(verbosity(_module.command))
