"""The report: one HTML file that needs no other, and runs no script."""

from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import PurePath

from rsedge.report import charts, mistakes, trade_offs
from rsedge.report.markup import Html, note, table, tag
from rsedge.report.results import Named
from rsedge.report.tables import (
    SUBSET_ACCURACY,
    benchmark_tables,
    class_rows,
    graph_note,
    graph_rows,
    percent,
    power_note,
    trust_notes,
)
from rsedge.training.metrics import Metrics
from rsedge_runtime import __version__
from rsedge_runtime.benchmarking.results import Benchmark
from rsedge_runtime.bundle.manifest import Graph, Manifest
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.tasks import TASKS

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(results: Sequence[Named], thumbnails: bool = True) -> str:
    """The bundles come first, since their figures are those of what is shipped."""
    bundles = {x.name: x.result for x in results if isinstance(x.result, Manifest)}
    benchmarks = {x.name: x.result for x in results if isinstance(x.result, Benchmark)}
    sections = [(f"Bundle: {name}", list(_bundle(each))) for name, each in bundles.items()]
    sections.append(("Accuracy against latency", list(trade_offs.against_latency(benchmarks))))
    throughputs = list(trade_offs.against_throughput(benchmarks))
    sections.append(("Accuracy against throughput", throughputs))
    for each in results:
        if isinstance(each.result, Benchmark):
            sections.append((f"Benchmark: {each.name}", list(_benchmark(each.result))))
        elif isinstance(each.result, Evaluation):
            kind = "Training" if isinstance(each.result, Metrics) else "Evaluation"
            parts = _evaluation(each.result, thumbnails, has_bundle=bool(bundles))
            sections.append((f"{kind}: {each.name}", list(parts)))
    numbered = [(f"s{n}", title, parts) for n, (title, parts) in enumerate(sections) if parts]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", content="width=device-width, initial-scale=1", name_="viewport"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", "rsedge report"),
        tag("style", Html(resources.files("rsedge.report").joinpath("style.css").read_text())),
    ]
    body = [
        tag("h1", "rsedge report"),
        tag("nav", [tag("a", title, href=f"#{key}") for key, title, _ in numbered]),
        [tag("section", tag("h2", title), parts, id=key) for key, title, parts in numbered],
        tag("footer", f"Made by rsedge {__version__}."),
    ]
    return f"<!doctype html>\n{tag('html', tag('head', head), tag('body', body), lang='en')}\n"


def _benchmark(result: Benchmark) -> Iterator[Html]:
    height, width, _ = result.input_shape
    yield note(f"{result.model} at {height} x {width} on {result.machine}")
    for title, figures in benchmark_tables(result).items():
        yield tag("h3", title)
        yield table(*figures)
    if power := power_note(result):
        yield note(power)
    if points := result.budgets:
        curves = {p.precision: [q for q in points if q.precision == p.precision] for p in points}
        costs = {
            "mean MMAC": lambda p: p.exits.mean_macs / 1e6,
            "ms an image": lambda p: p.ms_per_image,
        }
        drawn = [
            charts.lines(
                {k: ([*map(cost, v)], [p.accuracy for p in v]) for k, v in curves.items()},
                x,
                "accuracy",
            )
            for x, cost in costs.items()
        ]
        yield tag("h3", "The early-exit curve")
        yield tag("div", drawn, class_="pair")


def _bundle(manifest: Manifest) -> Iterator[Html]:
    graph = _shipped_graph(manifest)
    shares = {
        "accuracy": graph.accuracy,
        "mAP": graph.mean_average_precision,
        "calibration error": graph.calibration_error,
    }
    figures = {name: percent(share) for name, share in shares.items() if share is not None}
    if figures:
        figures[f"{manifest.verification.part} images"] = f"{manifest.verification.images:,}"
    figures[f"MB in {graph.name}"] = f"{graph.size / 1e6:.1f}"
    figures["classes"] = str(len(manifest.classes))
    yield _cards(figures)
    yield table(*graph_rows(manifest))
    yield note(f"{manifest.model}. {graph_note(manifest)}")


def _shipped_graph(manifest: Manifest) -> Graph:
    """INT8 for the CPU, unless it lost too much; and otherwise the most exact."""
    usable = [graph for graph in manifest.graphs if not graph.why_not_default] or manifest.graphs
    return next((graph for graph in usable if graph.target == "cpu"), usable[0])


def _cards(figures: Mapping[str, str]) -> Html:
    return tag("div", [tag("div", tag("b", v), k) for k, v in figures.items()], class_="cards")


def _evaluation(result: Evaluation, thumbnails: bool, has_bundle: bool) -> Iterator[Html]:
    is_checkpoint = result.backend == "pytorch"
    shares = {
        "accuracy": result.accuracy,
        "top-5": result.top5_accuracy,
        "mAP": result.mean_average_precision,
        "macro F1": result.macro_f1,
        # A checkpoint's is no figure of a bundle, whose confidence export calibrates.
        "calibration error": None if is_checkpoint else result.calibration_error,
    }
    figures = {name: percent(share) for name, share in shares.items() if share is not None}
    figures |= {"test images": f"{result.images:,}", "classes": str(len(result.classes))}
    if isinstance(result, Metrics) and (repeats := result.repeats):
        spread = f"{percent(repeats.mean)} ± {100 * repeats.std:.2f}"
        figures[f"over {len(repeats.seeds)} seeds"] = spread
    if is_checkpoint and has_bundle:
        listed = ", ".join(f"{name} {figure}" for name, figure in figures.items())
        yield note(f"The checkpoint, before export: {listed}.")
    else:
        yield _cards(figures)
    if isinstance(result, Metrics):
        yield from _training(result)
    else:
        yield note(f"On the {result.backend} backend, in {result.precision}.")
    yield from map(note, trust_notes(result) + [SUBSET_ACCURACY] * (not result.confusion))
    yield tag("h3", "Each class")
    yield mistakes.class_table(result, *class_rows(result))
    if result.reliability:
        yield tag("h3", "Reliability")
        yield note("Calibrated answers lie on the diagonal. The bars are 95% intervals.")
        if is_checkpoint:
            yield note("This is the network as it was trained. Export calibrates its confidence.")
        yield tag("div", charts.reliability(result.reliability), class_="pair")
    if result.confusion:
        yield tag("h3", "Confusion")
        yield note("Rows are the true classes, and columns the predicted ones.")
        yield mistakes.confusion(result)
    if result.mistakes:
        yield tag("h3", "The most confident mistakes")
        yield note("Look at these first: they are often wrong labels.")
        yield mistakes.mistakes(result, thumbnails)


def _training(run: Metrics) -> Iterator[Html]:
    settings, epochs = run.settings, [epoch.epoch for epoch in run.history]
    others = f" and {run.unlabelled_images:,} unlabelled ones" if run.unlabelled_images else ""
    taught = f" Its teacher was {PurePath(settings.teacher).name}." if settings.teacher else ""
    yield note(
        f"{settings.model} at {settings.image_size} px: {len(epochs)} epochs of the "
        f"{settings.recipe} recipe on {run.training_images:,} images{others}, on {run.hardware}."
        + taught
    )
    curves = {
        "training loss": [epoch.loss for epoch in run.history],
        "training accuracy": [epoch.accuracy for epoch in run.history],
    }
    drawn = [charts.lines({y: (epochs, values)}, "epoch", y) for y, values in curves.items()]
    if points := [(x.epoch, x.validation) for x in run.history if x.validation is not None]:
        y, (xs, ys) = f"validation {TASKS[run.task].metric}", zip(*points, strict=True)
        drawn.append(charts.lines({y: (xs, ys)}, "epoch", y))
    if run.leaked_images:
        yield note(f"The training set repeats {run.leaked_images} of the test images.")
    yield tag("div", drawn, class_="pair")
