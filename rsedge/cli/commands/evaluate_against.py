"""What `rsedge evaluate --against` prints."""

from rsedge.cli.output import table
from rsedge.report.tables import percent
from rsedge_runtime.adaptation.comparison import BundleComparison, Difference

_SIGNIFICANT = 0.05
_HEADER = ("class", "images", "accuracy", "other's", "mended", "broken", "unknown", "other's")


def comparison_text(result: BundleComparison) -> str:
    rows = [_row(name, each) for name, each in result.per_class.items()]
    lines = [table(_HEADER, rows), ""]
    if any(None in (x.accuracy, x.other_accuracy) for x in result.per_class.values()):
        lines.append("A bundle that lacks a class gets it wrong, and at best marks it unknown.")
        if result.shared:
            lines.append(_summary(result.shared, "images of the classes that both have"))
    lines.append(_summary(result.overall, f"images ({result.precision}, {result.other_precision})"))
    return "\n".join(lines)


def _row(name: str, each: Difference) -> tuple[object, ...]:
    accuracies = (
        "lacks it" if x is None else percent(x) for x in (each.accuracy, each.other_accuracy)
    )
    unknown = map(percent, (each.unknown, each.other_unknown))
    return name, each.images, *accuracies, each.mended, each.broken, *unknown


def _summary(each: Difference, scenes: str) -> str:
    verdict = "The difference may be chance"
    if each.p_value < _SIGNIFICANT:
        verdict = f"It is {'better' if each.mended > each.broken else 'worse'} by more than chance"
    return (
        f"On {each.images} {scenes}: {percent(each.accuracy or 0)} against the other's "
        f"{percent(each.other_accuracy or 0)}, with {each.mended} mended and {each.broken} broken. "
        f"{verdict} (McNemar's p = {each.p_value:.2g})."
    )
