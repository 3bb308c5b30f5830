"""A command's result: as a table or JSON on stdout, and as JSON in a file."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TypeVar

import click

from rsedge_runtime.inference.evaluation import RESULT_FORMAT_VERSION
from rsedge_runtime.storage import records
from rsedge_runtime.storage.outputs.files import new_text
from rsedge_runtime.storage.outputs.naming import require_format
from rsedge_runtime.storage.outputs.staging import Inputs

Result = TypeVar("Result")


def as_document(result: object) -> str:
    return records.dumps(result, RESULT_FORMAT_VERSION)


def deliver(
    measure: Callable[[], Result],
    as_text: Callable[[Result], str],
    as_json: bool,
    output: Path | None,
    overwrite: bool,
    inputs: Inputs,
) -> Result:
    """The file is checked before the work, and written before a closed pipe can stop it."""
    if output is not None:
        require_format(output, ("json",), "the result is JSON")
    with new_text(output, overwrite, inputs) if output else nullcontext() as file:
        result = measure()
        if file is not None:
            file.write(as_document(result) + "\n")
    click.echo(as_document(result) if as_json else as_text(result))
    return result
