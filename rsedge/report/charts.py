"""The report's charts, as inline SVG."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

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
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))

Point = tuple[float, float]
Series = dict[str, list[Point]]  # the points of each line, by its name


@dataclass(frozen=True, kw_only=True)
class Chart:
    svg: str
    legend: dict[str, str]  # each name's colour


@dataclass(frozen=True, kw_only=True)
class TradeOff:
    """One way to run one model on one device."""

    group: str
    precision: str
    batch_size: int
    latency_ms: float
    accuracy: float
    images: int
    data_digest: str | None  # which an earlier release did not record
    disturbed: bool

    def has_data_of(self, other: "TradeOff") -> bool:
        digests = {self.data_digest, other.data_digest} - {None}
        return self.images == other.images and len(digests) < 2

    def beaten_by(self, other: "TradeOff") -> bool:
        is_no_worse = other.latency_ms <= self.latency_ms and other.accuracy >= self.accuracy
        is_better = other.latency_ms < self.latency_ms or other.accuracy > self.accuracy
        return is_no_worse and is_better


def trade_offs(choices: Sequence[TradeOff], best: Sequence[TradeOff], x_label: str) -> Chart:
    groups = list(dict.fromkeys(choice.group for choice in choices))
    with _new_axes(x_label, "accuracy", width=5.6) as axes:
        for choice in choices:
            colour = _colour(groups.index(choice.group))
            marker = "x" if choice.disturbed else "o"
            axes.plot(choice.latency_ms, choice.accuracy, marker, color=colour)
            lift = -17 if choice.precision == "fp16" else 10  # it often lies on top of fp32
            axes.annotate(
                choice.precision,
                xy=(choice.latency_ms, choice.accuracy),
                xytext=(0, lift),
                textcoords="offset points",
                ha="center",
                color=colour,
            )
        if front := sorted((choice.latency_ms, choice.accuracy) for choice in best):
            latencies, accuracies = zip(*front, strict=True)
            axes.plot(latencies, accuracies, "o:", color="#222", markersize=14, fillstyle="none")
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(0.15, 0.25)
        return _finish(axes, legend=groups)


def lines(series: Series, x_label: str, y_label: str) -> Chart:
    with _new_axes(x_label, y_label, width=4.4) as axes:
        for index, points in enumerate(series.values()):
            xs = [x for x, _ in points]
            ys = [y for _, y in points]
            axes.plot(xs, ys, ".-" if len(points) < 25 else "-", color=_colour(index))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=x_label == "epoch"))
        return _finish(axes, legend=list(series) if len(series) > 1 else [])


def reliability(bins: Sequence[ConfidenceBin]) -> Chart:
    colour = _colour(0)
    answers = sum(each.answers for each in bins)
    least = min(min(each.confidence for each in bins), 0.5) - 0.05
    with _new_axes("confidence", "accuracy", width=4.4) as axes:
        axes.plot((least, 1), (least, 1), ":", color="#222")
        for each in bins:
            interval = wilson_interval(round(each.accuracy * each.answers), each.answers)
            axes.plot([each.confidence] * 2, interval, color=colour, alpha=0.4)
            size = 3 + 9 * (each.answers / answers) ** 0.5
            axes.plot(each.confidence, each.accuracy, "o", color=colour, ms=size, clip_on=False)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        return _finish(axes, legend=[])


def _colour(index: int) -> str:
    return str(matplotlib.colors.to_hex(f"C{index % 10}"))


@contextmanager
def _new_axes(x_label: str, y_label: str, width: float) -> Iterator[Axes]:
    """The report's style holds until the block ends, so `_finish` belongs inside it."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure((width, 3.2), layout="constrained")
        yield figure.add_subplot(xlabel=x_label, ylabel=y_label)


def _finish(axes: Axes, legend: Sequence[str]) -> Chart:
    if axes.get_ylabel().endswith(("accuracy", "mAP")):
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.005))
    file = io.StringIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(file, format="svg", metadata=_NO_METADATA)
    document = file.getvalue()
    return Chart(
        svg=document[document.index("<svg") :],
        legend={name: _colour(index) for index, name in enumerate(legend)},
    )
