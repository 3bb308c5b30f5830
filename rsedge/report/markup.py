"""HTML in which text stays text: whatever is not `Html` is escaped."""

import html
from collections.abc import Iterable


class Html(str):
    """Markup that rsedge made."""


def tag(name: str, *children: object, **attributes: object) -> Html:
    """Children may be nested in lists. An attribute's trailing underscore is dropped."""
    listed = "".join(f' {k.rstrip("_")}="{html.escape(str(v))}"' for k, v in attributes.items())
    end = "" if name in ("img", "meta") else f"{_joined(children)}</{name}>"
    return Html(f"<{name}{listed}>{end}")


def table(header: Iterable[object], rows: Iterable[Iterable[object]], class_: str = "") -> Html:
    head = tag("thead", tag("tr", [tag("th", cell) for cell in header]))
    body = tag("tbody", [tag("tr", [tag("td", cell) for cell in row]) for row in rows])
    return scrolling(tag("table", head, body, class_=class_))


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def scrolling(content: Html) -> Html:
    """What is too wide for a phone scrolls by itself, and the page doesn't."""
    return tag("div", content, class_="scroll")


def _joined(children: Iterable[object]) -> str:
    return "".join(
        _joined(child)
        if isinstance(child, list)
        else child
        if isinstance(child, Html)
        else html.escape(str(child))
        for child in children
        if child is not None
    )
