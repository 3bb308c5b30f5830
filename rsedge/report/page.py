"""The report: one HTML file that needs no other, and runs no script.

Each section is a view, which holds plain data, and the file in templates/ that the view names.
The templates escape every value but a chart's SVG, so users' text stays text.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jinja2

from rsedge.report import trade_offs
from rsedge.report.results import Named
from rsedge.report.trade_offs import TradeOffView
from rsedge.report.views import BenchmarkView, BundleView, EvaluationView
from rsedge.training.metrics import Metrics
from rsedge_runtime import __version__
from rsedge_runtime.benchmarking.results import Benchmark
from rsedge_runtime.bundle.manifest import Manifest
from rsedge_runtime.inference.evaluation import Evaluation

View = BundleView | TradeOffView | BenchmarkView | EvaluationView


@dataclass(frozen=True, kw_only=True)
class Section:
    anchor: str
    title: str
    view: View


def render(results: Sequence[Named], thumbnails: bool = True) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rsedge.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(percent=_percent, labels=_labels)
    page = environment.get_template("page.html")
    return page.render(sections=_sections(results, thumbnails), version=__version__)


def _sections(results: Sequence[Named], thumbnails: bool) -> list[Section]:
    """The bundles come first, since their figures are those of what is shipped."""
    bundles = {x.name: x.result for x in results if isinstance(x.result, Manifest)}
    benchmarks = {x.name: x.result for x in results if isinstance(x.result, Benchmark)}

    views: list[tuple[str, View | None]] = []
    for name, manifest in bundles.items():
        views.append((f"Bundle: {name}", BundleView.of(manifest)))
    views.append(("Accuracy against latency", trade_offs.against_latency(benchmarks)))
    views.append(("Accuracy against throughput", trade_offs.against_throughput(benchmarks)))
    for each in results:
        if isinstance(each.result, Benchmark):
            views.append((f"Benchmark: {each.name}", BenchmarkView.of(each.result)))
        elif isinstance(each.result, Evaluation):
            kind = "Training" if isinstance(each.result, Metrics) else "Evaluation"
            evaluation = EvaluationView.of(each.result, thumbnails, has_bundle=bool(bundles))
            views.append((f"{kind}: {each.name}", evaluation))
    return [
        Section(anchor=f"s{number}", title=title, view=view)
        for number, (title, view) in enumerate(views)
        if view is not None
    ]


def _percent(share: float, digits: int = 0) -> str:
    return f"{share:.{digits}%}"


def _labels(labels: str) -> str:
    """A line may break after the semicolons between several labels."""
    return labels.replace(";", "; ") or "none"
