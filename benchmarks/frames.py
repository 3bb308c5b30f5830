"""The in-graph resize against the runtime's own, on the CPU: in levels, and in labels.

    python -m benchmarks.frames BUNDLE flight.mp4 photo.jpg

A video gives all its frames, and a photo windows of up to 1920 x 1080 px at random places.
"""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import click
import numpy as np
from PIL import Image

from rsedge_export.bundle.resizer import resizer
from rsedge_export.graph.running import open_session
from rsedge_runtime import Classifier
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.bundle.manifest import FRAME_NAME
from rsedge_runtime.imagery.finding import IMAGE_SUFFIXES
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.video.decoding import decode

_WINDOW = 1080, 1920


def frames_of(source: Path, windows: int) -> Iterator[Pixels]:
    if source.suffix.lower() not in IMAGE_SUFFIXES:
        yield from (frame for _, frame in decode(source, None, False))
        return
    photo = np.asarray(Image.open(source).convert("RGB"))
    size = np.minimum(_WINDOW, np.array(photo.shape[:2]) * 3 // 4)
    for top, left in np.random.default_rng(0).integers(photo.shape[:2] - size, size=(windows, 2)):
        yield photo[top : top + size[0], left : left + size[1]].copy()


@click.command(help=__doc__)
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.argument("sources", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--windows", default=352, show_default=True, help="Of each photo.")
@click.option("--precision", default="fp32", show_default=True)
def main(bundle: Path, sources: tuple[Path, ...], windows: int, precision: str) -> None:
    model = Bundle.open(bundle).manifest.preprocessing
    if model.crop:
        raise click.UsageError("This model would crop the resized frame again. Give another.")
    session = cache(lambda size: open_session(resizer(model, *size), 1))
    levels = []
    same = []
    with Classifier(bundle, backend="cpu", precision=precision) as classifier:
        for frame in (frame for source in sources for frame in frames_of(source, windows)):
            small = session(frame.shape[:2]).run(None, {FRAME_NAME: frame[None]})[0][0]
            usual = model.prepare(frame)
            if model.bgr:
                usual = usual[:, :, ::-1]
            levels.append(int(np.abs(small.astype(int) - usual).max()))
            same.append(classifier.predict(small).label == classifier.predict(frame).label)
    click.echo(json.dumps({"frames": len(same), "levels": max(levels), "same_labels": sum(same)}))


if __name__ == "__main__":
    main()
