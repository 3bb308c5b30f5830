"""Tables and figures as the commands print them."""

from collections.abc import Iterable, Sequence

from rsedge_runtime.engines import Engine
from rsedge_runtime.evaluation import ExitUse
from rsedge_runtime.manifest import Manifest

_PARTS = {
    "test": "test images",
    "held-out": "images that did not calibrate INT8 (too kind if the network trained on them)",
    "generated": "generated tiles; pass --calibration DATA to measure accuracy",
}


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """The first `text_columns` are aligned left, and the rest, being numbers, right."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f}%"


def graph_table(manifest: Manifest) -> str:
    measured = manifest.verification
    rows = [
        (
            graph.name,
            f"{graph.size / 1e6:.2f}",
            len(graph.float_layers) if graph.precision != "fp32" else "all",
            percent(graph.agreement),
            percent(graph.accuracy),
        )
        for graph in manifest.graphs
    ]
    source = ("source", "-", "all", "-", percent(measured.source_accuracy))
    return (
        table(("graph", "MB", "kept in float", "agreement", "accuracy"), [source, *rows])
        + f"\nMeasured on the CPU, on {measured.images} {_PARTS[measured.part]}."
        + "\nfp32 is compared with the source, and the others with fp32."
    )


def engine_table(engines: Sequence[Engine]) -> str:
    rows = [
        (str(file), "built" if engine.rebuilt else "up to date", engine.max_batch)
        for engine in engines
        for file in engine.files
    ]
    return table(("engine", "checked and", "max batch"), rows, text_columns=2)


def exit_use(exits: ExitUse) -> str:
    return (
        f"Images leaving at each exit: {', '.join(map(str, exits.images))}. Mean cost: "
        f"{exits.mean_macs / 1e9:.3f} GMAC, {exits.mean_cost:.3f} of full depth."
    )
