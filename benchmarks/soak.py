"""Memory, file handles and threads over many predictions, and many opens and closes. Linux only.

python -m benchmarks.soak BUNDLE IMAGES -o benchmarks/results/soak.json
"""

import json
import re
from collections.abc import Iterable
from itertools import cycle, islice
from pathlib import Path
from typing import IO

import click

from rsedge_runtime import Classifier
from rsedge_runtime.imagery.finding import list_images


def holdings(work: Iterable[object], total: int) -> dict[int, dict[str, int]]:
    """What the process holds after each fifth of the work."""
    found = {}
    for done, _ in enumerate(work, 1):
        if done % max(total // 5, 1) == 0:
            status = dict(re.findall(r"(\w+):\s+(\d+)", Path("/proc/self/status").read_text()))
            found[done] = {
                "resident_mb": round(int(status["VmRSS"]) * 1024 / 1e6),
                "threads": int(status["Threads"]),
                "handles": len(list(Path("/proc/self/fd").iterdir())),
            }
    return found


@click.command(help=__doc__)
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.argument("images", type=click.Path(exists=True, path_type=Path))
@click.option("--predictions", default=200_000, show_default=True)
@click.option("--opens", default=500, show_default=True)
@click.option("--backend", default="cpu", show_default=True)
@click.option("-o", "--output", type=click.File("w"), default="-")
def main(
    bundle: Path, images: Path, predictions: int, opens: int, backend: str, output: IO[str]
) -> None:
    paths = list_images(images)

    def open_and_close(path: Path) -> None:
        with Classifier(bundle, backend=backend) as classifier:
            classifier.predict(path)

    with Classifier(bundle, backend=backend) as classifier:
        results = classifier.predict_many(islice(cycle(paths), predictions))
        streaming = holdings(results, predictions)
    reopening = holdings(map(open_and_close, islice(cycle(paths), opens)), opens)
    figures = {"backend": backend, "predictions": streaming, "opens": reopening}
    click.echo(json.dumps(figures, indent=2), output)


if __name__ == "__main__":
    main()
