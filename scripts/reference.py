"""Write docs/api-*.md from the docstrings: python -m scripts.reference"""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"
PAGES = {
    "api-runtime.md": "rsedge_runtime",
    "api-export.md": "rsedge_export",
    "api-training.md": "rsedge",
}
# The public names that have no docstring of their own.
_VALUES = {
    "__version__": "The version of rsedge, as a string.",
    "ImageSource": (
        "The type of whatever holds one image: a path; an image file that is open in binary mode, "
        "or its content as `bytes` or as a uint8 array of N, N x 1 or 1 x N; a PIL image; or an "
        "array of height x width x bands."
    ),
}
_TABLES = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}
_WIDTH = 100


def sections(value: object) -> dict[str, str]:
    """A docstring's parts by their titles. Its opening text has the title ""."""
    opening, *rest = re.split(r"^(\w+):\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    bodies = (textwrap.dedent(body).strip() for body in rest[1::2])
    return {"": opening.strip(), **dict(zip(rest[::2], bodies, strict=True))}


def entries(section: str) -> dict[str, str]:
    items = (" ".join(item.split()) for item in re.split(r"\n(?=\S)", section) if item)
    return {name: text for name, _, text in (item.partition(": ") for item in items)}


def documented_members(kind: type) -> Iterator[tuple[str, Any]]:
    """Its methods and properties that are public: those with a docstring and no underscore."""
    for name, member in vars(kind).items():
        offered = isinstance(member, property) or inspect.isfunction(member)
        if offered and member.__doc__ and not name.startswith("_"):
            yield name, member


def page(package: str) -> str:
    module = import_module(package)
    values = {name: getattr(module, name) for name in module.__all__}
    names = sorted(values, key=lambda name: _rank(name, values[name]))
    parts = [
        f"# `{package}`",
        "<!-- Made from the docstrings by `make docs`. -->",
        sections(module)[""].partition("\n")[0] + " The examples use the files that "
        "[the overview](api.md) describes.",
        ", ".join(f"[`{name}`](#{name.lower()})" for name in names),
    ]
    for name in names:
        parts += [f"## `{name}`", *([_VALUES[name]] if name in _VALUES else _entry(values[name]))]
    return "\n\n".join(parts) + "\n"


def _rank(name: str, value: object) -> tuple[int, str]:
    """What does the work, then what it takes and gives, then the errors."""
    if name in _VALUES:
        return 2, name
    if not inspect.isclass(value):
        return 1, name
    return 4 if issubclass(value, Exception) else 0 if "Args" in sections(value) else 3, name


def _entry(value: Any) -> Iterator[str]:
    if not inspect.isclass(value):
        yield from _body(value, _signature(value, value.__name__))
        return
    called = "Args" in sections(value)
    yield from _body(value, _signature(value.__init__, value.__name__) if called else None)
    for name, member in documented_members(value):
        if inspect.isfunction(member):
            yield f"### `{value.__name__}.{name}`"
            yield from _body(member, _signature(member, name))


def _body(value: Any, signature: str | None) -> Iterator[str]:
    parts, members = sections(value), dict[str, str]()
    if signature:
        yield f"```text\n{signature}\n```"
    yield parts.pop("")
    if inspect.isclass(value):
        if (base := value.__mro__[1]).__module__.startswith("rsedge") and base.__doc__:
            yield f"It is a kind of `{base.__name__}`."
        members = _attributes(value, entries(parts.pop("Attributes", "")))
    if "Args" in parts:
        yield _table("Args", entries(parts.pop("Args")))
    if members:
        yield _table("Attributes", members)
    for title, text in parts.items():
        if title in _TABLES:
            yield _table(title, entries(text))
        elif title == "Example":
            yield f"```pycon\n{text}\n```"
        else:
            yield f"**{title}:** {' '.join(text.split())}"


def _attributes(kind: type, described: dict[str, str]) -> dict[str, str]:
    declared = {}
    for name, node in declared_fields(kind).items():
        declared[name] = ast.unparse(node.annotation)
        if node.value and "Raises" in sections(kind):
            declared[name] += f" = {_default(node.value)}"
    rows = {f"{k}: {declared[k]}" if k in declared else k: text for k, text in described.items()}
    for name, member in documented_members(kind):
        if isinstance(member, property):
            rows[f"{name}: {ast.unparse(_parsed(member.fget).returns)}"] = sections(member)[""]
    return rows


def _default(value: ast.expr) -> str:
    if isinstance(value, ast.Call) and ast.unparse(value.func) == "option":
        value = value.args[0]
    return ast.unparse(value)


def _table(title: str, rows: dict[str, str]) -> str:
    cells = [(f"`{name}`".replace("|", "\\|"), text) for name, text in rows.items()]
    head = f"| {_TABLES[title]} | {'When' if title == 'Raises' else 'Meaning'} |\n|---|---|"
    return "\n".join([head, *(f"| {name} | {text} |" for name, text in cells)])


def _signature(function: Any, name: str) -> str:
    """With its types as the source spells them, which no Python version changes, and its values."""
    node, parts = _parsed(function), list[str]()
    written = {x.arg: x.annotation for x in ast.walk(node.args) if isinstance(x, ast.arg)}
    for option in getattr(function, "options", ()):
        written[option.name] = declared_fields(option.group)[option.name].annotation
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if each.name != "self":
            stars = "**" if each.kind is each.VAR_KEYWORD else ""
            default = "" if each.default is each.empty else f" = {each.default!r}"
            kind = ast.unparse(written[each.name] or ast.Constant(None))
            parts.append(f"{stars}{each.name}: {kind}{default}".replace("'", '"'))
    result = "" if function.__name__ == "__init__" else f" -> {ast.unparse(node.returns)}"
    head = f"class {name}(" if function.__name__ == "__init__" else f"def {name}("
    if len(line := f"{head}{', '.join(parts)}){result}") <= _WIDTH:
        return line
    return head + "".join(f"\n    {part}," for part in parts) + f"\n){result}"


def declared_fields(kind: type) -> dict[str, ast.AnnAssign]:
    """A dataclass's fields, with those that it inherits."""
    return {
        ast.unparse(node.target): node
        for base in (kind.__mro__[-2::-1] if dataclasses.is_dataclass(kind) else ())
        for node in _parsed(base).body
        if isinstance(node, ast.AnnAssign)
    }


def _parsed(value: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


if __name__ == "__main__":
    for file, package in PAGES.items():
        (DOCS / file).write_text(page(package), encoding="utf-8")
