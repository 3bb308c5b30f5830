"""`rsedge review`."""

from pathlib import Path

import click

from rsedge.cli import options
from rsedge.cli.commands.predict_sources import find_sources, suited_to
from rsedge.cli.flags import TitledCommand, flags
from rsedge_runtime import Classifier, RsedgeError
from rsedge_runtime.adaptation.adapting import NOT_FOR_ADAPTING
from rsedge_runtime.adaptation.reviewing import ReviewOptions, review_sources
from rsedge_runtime.adaptation.reviewing.pool import Source
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.extras import require
from rsedge_runtime.flight.options import CameraOptions
from rsedge_runtime.options import ReadOptions, RunOptions


@click.command("review", cls=TitledCommand)
@click.argument("bundle", type=options.PATH)
@click.argument("paths", metavar="IMAGES...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "-o", "--output", type=options.PATH, required=True, metavar="DIR", help="The folder to write."
)
@options.stack
@options.overwrite
@flags(ReviewOptions, "choosing")
@flags(ReadOptions, "reading")
@flags(CameraOptions, "camera")
@options.run_flags(without=NOT_FOR_ADAPTING)
def command(
    bundle: Path,
    paths: tuple[Path, ...],
    output: Path,
    stack: bool,
    overwrite: bool,
    choosing: ReviewOptions,
    reading: ReadOptions,
    camera: CameraOptions,
    running: RunOptions,
) -> None:
    """Choose the scenes that are most worth labelling, and write them into class folders.

    IMAGES are images, videos, or folders or archives of them. An unreadable one is reported, the
    others are still reviewed, and the exit status is 1.

    \b
    Example:
      rsedge review bundle photos/ -o labels --count 60
      rsedge review bundle flight.mp4 --every 1 --tiles -o labels
    """
    found = find_sources(paths, stack)
    if any(source.is_video for source in found):
        require("A video", "video")

    def sources_for(classifier: Classifier) -> list[Source]:
        return [Source(x.image, x.is_video) for x in suited_to(classifier, found)]  # type: ignore[arg-type]

    result = review_sources(
        Bundle.open(bundle),
        sources_for,
        output,
        choosing,
        running,
        reading,
        camera,
        stack=stack,
        overwrite=overwrite,
    )
    unknown = sum(bool(each.unknown) for each in result.chosen.values())
    click.echo(
        f"Wrote {len(result.chosen)} of {result.scenes} scenes to {output}, of which {unknown} are "
        "in groups of unknown ones.\nThey are model-labelled until a person has checked them. Move "
        "each to the folder of its true class, and then run rsedge adapt."
    )
    if result.unreadable:
        raise RsedgeError(f"{len(result.unreadable)} files could not be read; see above.")
