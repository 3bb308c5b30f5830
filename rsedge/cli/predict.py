"""`rsedge predict`."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import click

from rsedge.cli import options
from rsedge_runtime import Classifier, ImageError, Prediction, RsedgeError
from rsedge_runtime.files import is_container, list_images
from rsedge_runtime.outputs import new_file
from rsedge_runtime.progress import track
from rsedge_runtime.tables import write_row

Write = Callable[[Prediction | ImageError], object]


def _table(file: IO[str], classifier: Classifier) -> Write:
    width, exits = max(map(len, (*classifier.classes, "label"))), _has_exits(classifier)
    file.write(f"{'label':{width}}  confidence  {'exit  ' * exits}path\n")

    def write(result: Prediction | ImageError) -> None:
        if isinstance(result, Prediction):
            exit_ = f"{result.exit:4}  " * exits
            file.write(f"{result.label:{width}}  {result.confidence:10.3f}  {exit_}{result.path}\n")

    return write


def _csv(file: IO[str], classifier: Classifier) -> Write:
    columns = ("path", "label", "confidence", *(["exit"] * _has_exits(classifier)), "error")
    write_row(file, columns)
    return lambda result: write_row(file, map(_fields(result, classifier).get, columns))


def _jsonl(file: IO[str], classifier: Classifier) -> Write:
    return lambda result: file.write(json.dumps(_fields(result, classifier)) + "\n")


def _fields(result: Prediction | ImageError, classifier: Classifier) -> dict[str, object]:
    if isinstance(result, ImageError):
        return {"path": result.path, "error": result.reason}
    fields: dict[str, object] = {
        "path": result.path,
        "label": result.label,
        "confidence": round(result.confidence, 6),
    }
    return fields | {"exit": result.exit} if _has_exits(classifier) else fields


def _has_exits(classifier: Classifier) -> bool:
    return len(classifier.exit_macs) > 1


_FORMATS = {"table": _table, "csv": _csv, "jsonl": _jsonl}


@click.command("predict")
@click.argument("bundle", type=options.PATH)
@click.argument("paths", metavar="PATH...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--format",
    "form",
    type=click.Choice(list(_FORMATS)),
    help="[default: by the output's extension, or a table]",
)
@click.option("-o", "--output", type=options.PATH, metavar="FILE", help="[default: stdout]")
@click.option("--batch-size", type=options.POSITIVE, metavar="N", help="[default: the fastest]")
@options.precision
@options.running
@options.overwrite
def command(
    bundle: Path,
    paths: tuple[Path, ...],
    form: str | None,
    output: Path | None,
    batch_size: int | None,
    overwrite: bool,
    **runtime: Any,
) -> None:
    """Classify images. Each PATH is an image, or a folder or zip of them.

    An unreadable image is reported, the others are still classified, and the exit status is 1.

    \b
    Example:
      rsedge predict bundle photos/ -o labels.csv
    """
    images = [image for path in paths for image in _expand(path)]
    start = _FORMATS.get(form or (output.suffix[1:].lower() if output else ""), _table)
    failures = 0
    with ExitStack() as stack:
        target = stack.enter_context(new_file(output, overwrite)) if output else "-"
        file = stack.enter_context(click.open_file(target, "w", "utf-8", "surrogateescape"))
        classifier = stack.enter_context(Classifier(bundle, **runtime))
        results = classifier.predict_many(images, batch_size=batch_size, return_errors=True)
        write = start(file, classifier)
        for result in results if file.isatty() else track(results, "Classifying", len(images)):
            write(result)
            if isinstance(result, ImageError):
                failures += 1
                click.echo(result, err=True)
        file.flush()
    if failures:
        raise RsedgeError(f"{failures} of {len(images)} images could not be read; see above.")


def _expand(path: Path) -> list[str]:
    return [str(image) for image in list_images(path)] if is_container(path) else [str(path)]
