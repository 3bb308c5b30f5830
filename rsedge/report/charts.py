"""The report's charts, as inline SVG."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from rsedge.report.markup import Html, tag
from rsedge_runtime import ConfidenceBin
from rsedge_runtime.tasks.metrics import wilson_interval

_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, in whatever script
    "svg.hashsalt": "rsedge",
    "text.parse_math": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8ebee",
    "axes.axisbelow": True,
}
Series = Mapping[str, tuple[Sequence[float], Sequence[float]]]


@dataclass(frozen=True)
class TradeOff:
    """One way to run one model on one device."""

    group: str
    precision: str
    latency_ms: float
    accuracy: float
    images: int
    data_digest: str | None  # which an earlier release did not record
    disturbed: bool

    def has_data_of(self, other: "TradeOff") -> bool:
        digests = {self.data_digest, other.data_digest} - {None}
        return self.images == other.images and len(digests) < 2

    def beaten_by(self, other: "TradeOff") -> bool:
        ours, theirs = (-self.latency_ms, self.accuracy), (-other.latency_ms, other.accuracy)
        return ours != theirs and all(a <= b for a, b in zip(ours, theirs, strict=True))


def trade_offs(
    choices: Sequence[TradeOff], best: Sequence[TradeOff], x: str = "p50 latency (ms)"
) -> Html:
    groups = list(dict.fromkeys(choice.group for choice in choices))
    with _chart(x, "accuracy", groups, width=5.6) as (axes, result):
        for choice in choices:
            place, colour = (
                (choice.latency_ms, choice.accuracy),
                _colour(groups.index(choice.group)),
            )
            axes.plot(*place, "x" if choice.disturbed else "o", color=colour)
            lift = -17 if choice.precision == "fp16" else 10  # it often lies on top of fp32
            axes.annotate(
                choice.precision,
                place,
                (0, lift),
                textcoords="offset points",
                ha="center",
                color=colour,
            )
        if front := sorted((choice.latency_ms, choice.accuracy) for choice in best):
            rings = zip(*front, strict=True)
            axes.plot(*rings, "o:", color="#222", markersize=14, fillstyle="none")
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(0.15, 0.25)
    return result[0]


def lines(series: Series, x: str, y: str) -> Html:
    with _chart(x, y, list(series) if len(series) > 1 else [], width=4.4) as (axes, result):
        for index, (xs, ys) in enumerate(series.values()):
            axes.plot(xs, ys, ".-" if len(xs) < 25 else "-", color=_colour(index))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=x == "epoch"))
    return result[0]


def reliability(bins: Sequence[ConfidenceBin]) -> Html:
    with _chart("confidence", "accuracy", [], width=4.4) as (axes, result):
        least = min(min(each.confidence for each in bins), 0.5) - 0.05
        axes.plot((least, 1), (least, 1), ":", color="#222")
        for each in bins:
            ends = wilson_interval(round(each.accuracy * each.answers), each.answers)
            axes.plot([each.confidence] * 2, ends, color=_colour(0), alpha=0.4)
            size = 3 + 9 * (each.answers / sum(x.answers for x in bins)) ** 0.5
            axes.plot(each.confidence, each.accuracy, "o", color=_colour(0), ms=size, clip_on=False)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return result[0]


def _colour(index: int) -> str:
    return str(matplotlib.colors.to_hex(f"C{index % 10}"))


@contextmanager
def _chart(
    x: str, y: str, legend: Sequence[str], width: float
) -> Iterator[tuple[Axes, list[Html]]]:
    """Yield axes to draw on, and a list that holds the chart afterwards."""
    result, svg = list[Html](), io.StringIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, 3.2), layout="constrained")
        axes = figure.add_subplot(xlabel=x, ylabel=y)
        yield axes, result
        if y.endswith(("accuracy", "mAP")):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.set_ylim(top=min(axes.get_ylim()[1], 1.005))
        figure.savefig(
            svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    # The legend is HTML, so that long names wrap.
    keys = [
        tag("li", tag("i", style=f"background:{_colour(i)}"), name) for i, name in enumerate(legend)
    ]
    drawing = Html(svg.getvalue()[svg.getvalue().index("<svg") :])
    result.append(tag("figure", drawing, tag("ul", keys, class_="legend") if keys else None))
