"""Whether a command's paths are a stream or a folder to watch, and whether its flags suit that."""

from collections.abc import Sequence

import click

from rsedge_runtime.flight.live.options import LiveOptions
from rsedge_runtime.video.live.addresses import is_address, is_stream


def followed_path(paths: Sequence[str], watch: bool, live: LiveOptions) -> str | None:
    """The one stream, or with `watch` the one folder. None if they are files that are all there."""
    has_stream = any(map(is_stream if len(paths) == 1 else is_address, paths))
    if has_stream and watch:
        raise click.UsageError("--watch is for a folder. A stream is followed without it.")
    if live.mavlink is not None and not has_stream:
        raise click.UsageError("--mavlink is for a stream. Files have their own tags.")
    if not has_stream and not watch:
        if live.duration is not None:
            raise click.UsageError("--duration is for a stream, or for --watch.")
        return None
    if len(paths) > 1:
        raise click.UsageError("Give one stream or one folder to watch, and no other path.")
    return paths[0]
