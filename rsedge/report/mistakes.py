"""Where a model goes wrong: its weak classes, its confusion matrix, and its worst mistakes."""

import base64
import io

from rsedge.report.markup import Html, scrolling, table, tag
from rsedge_runtime import RsedgeError
from rsedge_runtime.imagery.open import thumbnail
from rsedge_runtime.inference.evaluation import ClassFigures, Evaluation, Mistake

_THUMBNAIL = 160
_MOST_CLASSES = 120  # beyond that, no matrix can be read


def class_table(result: Evaluation, header: list[str], rows: list[list[object]]) -> Html:
    """With an error bar for each recall."""
    if result.per_class is None:
        return table(header, rows)
    bars = map(_error_bar, result.per_class.values())
    drawn = [[*row, bar] for row, bar in zip(rows, bars, strict=True)]
    return table([*header, "recall from 0 to 100%, with its 95% interval"], drawn, "wrapping")


def _error_bar(figures: ClassFigures) -> Html | str:
    if figures.recall_interval is None:
        return ""
    low, high = figures.recall_interval
    span = tag("i", style=f"left:{low:.1%};width:{high - low:.1%}")
    dot = tag("b", style=f"left:{figures.recall:.1%}")
    return tag("div", span, dot, class_="interval", title=f"{low:.0%} to {high:.0%}")


def confusion(result: Evaluation) -> Html:
    if len(result.classes) > _MOST_CLASSES:
        return tag("p", f"{len(result.classes)} classes are too many for a confusion matrix.")
    rows = []
    for true, counts in zip(result.classes, result.confusion, strict=True):
        cells = [
            _cell(true, predicted, count, sum(counts))
            for predicted, count in zip(result.classes, counts, strict=True)
        ]
        accuracy = result.per_class_accuracy.get(true)
        share = tag("td", "" if accuracy is None else f"{accuracy:.0%}", class_="share")
        rows.append(tag("tr", tag("th", true, title=true), share, cells))
    head = tag(
        "tr", tag("th"), tag("th"), [tag("th", tag("span", name)) for name in result.classes]
    )
    size = "confusion many" if len(result.classes) > 24 else "confusion"
    return scrolling(tag("table", tag("thead", head), tag("tbody", rows), class_=size))


def _cell(true: str, predicted: str, count: int, total: int) -> Html:
    if not count:
        return tag("td")
    # By the square root, or the few images that go wrong would not show.
    strength = 0.08 + 0.52 * (count / total) ** 0.5
    colour = "27,127,92" if true == predicted else "220,50,30"
    hint = f"{count} of {total} {true} taken for {predicted}"
    return tag("td", count, style=f"background:rgba({colour},{strength:.2f})", title=hint)


def mistakes(result: Evaluation, thumbnails: bool) -> Html:
    return tag("div", [_card(each, thumbnails) for each in result.mistakes], class_="mistakes")


def _card(mistake: Mistake, thumbnails: bool) -> Html:
    # A line may break after the semicolons between several labels.
    label, predicted = (x.replace(";", "; ") or "none" for x in (mistake.label, mistake.predicted))
    caption = tag("figcaption", tag("b", label), f"taken for {predicted}, {mistake.confidence:.0%}")
    name = mistake.path.replace("\\", "/").rpartition("/")[2]
    picture = _picture(mistake) if thumbnails else tag("div", name, class_="absent")
    return tag("figure", picture, caption, title=name)


def _picture(mistake: Mistake) -> Html:
    try:
        return tag("img", src=_thumbnail(mistake.path), alt=mistake.label)
    except RsedgeError:  # the result came from another machine
        return tag("div", "not on this machine", class_="absent")


def _thumbnail(path: str) -> str:
    thumbnail(path, _THUMBNAIL).save(file := io.BytesIO(), "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"
