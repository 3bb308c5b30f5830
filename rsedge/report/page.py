"""The report: one HTML file that needs no other, and runs no script."""

from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import PurePath

from rsedge.report import charts, mistakes
from rsedge.report.markup import Html, table, tag
from rsedge.report.results import Named
from rsedge.report.tables import (
    SUBSET_ACCURACY,
    benchmark_tables,
    class_rows,
    comparison_rows,
    graph_note,
    graph_rows,
    percent,
    power_note,
    trust_notes,
)
from rsedge.training.metrics import Metrics
from rsedge_runtime import __version__
from rsedge_runtime.benchmarking.results import Benchmark
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.inference.evaluation import Evaluation
from rsedge_runtime.tasks import TASKS

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render(results: Sequence[Named]) -> str:
    benchmarks = {x.name: x.result for x in results if isinstance(x.result, Benchmark)}
    sections = [("Accuracy against latency", list(_trade_offs(benchmarks)))]
    sections.append(("Accuracy against throughput", list(_throughputs(benchmarks))))
    for each in results:
        if isinstance(each.result, Benchmark):
            sections.append((f"Benchmark: {each.name}", list(_benchmark(each.result))))
        elif isinstance(each.result, Manifest):
            sections.append((f"Precisions: {each.name}", list(_bundle(each.result))))
        else:
            kind = "Training" if isinstance(each.result, Metrics) else "Evaluation"
            sections.append((f"{kind}: {each.name}", list(_evaluation(each.result))))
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


def _trade_offs(benchmarks: dict[str, Benchmark]) -> Iterator[Html]:
    choices, rows = [], []
    for name, result in benchmarks.items():
        least = min((row.batch_size for row in result.results), default=1)
        for row in result.results:
            if row.batch_size == least and row.accuracy is not None:
                group = f"{name}: {result.model}, {row.backend} on {_device(result)}"
                choices.append(
                    charts.Choice(group, row.precision, row.latency_ms.p50, row.accuracy)
                )
                rows.append(
                    [
                        group,
                        row.precision,
                        least,
                        f"{row.latency_ms.p50:.2f}",
                        percent(row.accuracy),
                        result.images,
                    ]
                )
    if choices:
        best = [choice for choice in choices if not any(map(choice.beaten_by, choices))]
        yield _note("Ringed and starred: nothing else here is both as fast and as accurate.")
        yield charts.trade_offs(choices, best)
        order = sorted(zip(choices, rows, strict=True), key=lambda pair: pair[0].latency_ms)
        header = ("", "precision", "batch", "p50 ms", "accuracy", "images", "best")
        yield table(header, [[*row, "★" * (choice in best)] for choice, row in order], "wrapping")


def _throughputs(benchmarks: dict[str, Benchmark]) -> Iterator[Html]:
    """The mean time of a stream, unlike a median latency, counts a cascade's hard images."""
    streams = {name: result for name, result in benchmarks.items() if result.files_to_labels}
    choices = [
        charts.Choice(name, row.precision, 1000 / row.images_per_second, row.accuracy or 0)
        for name, result in streams.items()
        for row in result.files_to_labels
    ]
    if len(streams) > 1:
        best = [choice for choice in choices if not any(map(choice.beaten_by, choices))]
        yield _note("From files to labels.")
        yield charts.trade_offs(choices, best, "ms an image, in a stream")
        yield table(*comparison_rows(streams), "wrapping")


def _device(result: Benchmark) -> str:
    machine = result.machine
    board, gpu = machine.jetson and machine.jetson.board, machine.gpu and machine.gpu.name
    return str(board or gpu or machine.cpu)


def _benchmark(result: Benchmark) -> Iterator[Html]:
    height, width, _ = result.input_shape
    yield _note(f"{result.model} at {height} x {width} on {result.machine}")
    for title, figures in benchmark_tables(result).items():
        yield tag("h3", title)
        yield table(*figures)
    if note := power_note(result):
        yield _note(note)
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
    yield table(*graph_rows(manifest))
    yield _note(f"{manifest.model}. {graph_note(manifest)}")


def _evaluation(result: Evaluation) -> Iterator[Html]:
    cards = {"accuracy": percent(result.accuracy), "top-5": percent(result.top5_accuracy)}
    if result.mean_average_precision is not None:
        cards["mAP"] = percent(result.mean_average_precision)
    later = {"macro F1": result.macro_f1, "calibration error": result.calibration_error}
    cards |= {name: percent(share) for name, share in later.items() if share is not None}
    cards |= {"test images": f"{result.images:,}", "classes": str(len(result.classes))}
    if isinstance(result, Metrics) and (repeats := result.repeats):
        cards[f"over {len(repeats.seeds)} seeds"] = (
            f"{percent(repeats.mean)} ± {100 * repeats.std:.2f}"
        )
    yield tag("div", [tag("div", tag("b", v), k) for k, v in cards.items()], class_="cards")
    if isinstance(result, Metrics):
        yield from _training(result)
    else:
        yield _note(f"On the {result.backend} backend, in {result.precision}.")
    yield from map(_note, trust_notes(result) + [SUBSET_ACCURACY] * (not result.confusion))
    yield tag("h3", "Each class")
    yield mistakes.class_table(result, *class_rows(result))
    if result.reliability:
        yield tag("h3", "Reliability")
        yield _note("Calibrated answers lie on the diagonal. The bars are 95% intervals.")
        if isinstance(result, Metrics):
            yield _note("This is the network as it was trained. Export calibrates its confidence.")
        yield tag("div", charts.reliability(result.reliability), class_="pair")
    if result.confusion:
        yield tag("h3", "Confusion")
        yield _note("Rows are the true classes, and columns the predicted ones.")
        yield mistakes.confusion(result)
    if result.mistakes:
        yield tag("h3", "The most confident mistakes")
        yield _note("Look at these first: they are often wrong labels.")
        yield mistakes.mistakes(result)


def _training(run: Metrics) -> Iterator[Html]:
    settings, epochs = run.settings, [epoch.epoch for epoch in run.history]
    others = f" and {run.unlabelled_images:,} unlabelled ones" if run.unlabelled_images else ""
    taught = f" Its teacher was {PurePath(settings.teacher).name}." if settings.teacher else ""
    yield _note(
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
        yield _note(f"The training set repeats {run.leaked_images} of the test images.")
    yield tag("div", drawn, class_="pair")


def _note(text: str) -> Html:
    return tag("p", text, class_="note")
