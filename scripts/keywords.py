"""Write each package's _keywords.py from its option groups: python -m scripts.keywords

Type checkers and editors don't run `takes`, so these tell them what `**options` may hold.
"""

import ast
import builtins
import inspect
from collections.abc import Iterator
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType

from scripts.reference import PAGES, declared_fields

_HEADER = '"""The keywords of the public functions. `make docs` writes this from the groups."""\n'


def stub_path(package: str) -> Path:
    return Path(inspect.getfile(import_module(package))).with_name("_keywords.py")


def stub(package: str) -> str:
    module = import_module(package)
    imports = {"from typing import TypedDict"}
    classes = []
    for name in sorted(module.__all__):
        value = getattr(module, name)
        function = value.__init__ if inspect.isclass(value) else value
        lines = []
        for option in getattr(function, "options", ()):
            annotation = declared_fields(option.group)[option.name].annotation
            owner = next(x for x in option.group.__mro__ if option.name in x.__annotations__)
            imports.update(_imports(annotation, import_module(owner.__module__)))
            lines.append(f"    {option.name}: {ast.unparse(annotation)}\n".replace("'", '"'))
        if lines:
            title = "".join(word[0].upper() + word[1:] for word in name.split("_"))
            classes.append(f"class {title}Keywords(TypedDict, total=False):\n{''.join(lines)}")
    ordered = sorted(imports, key=lambda line: (line.startswith("from"), line))
    opening = _HEADER + "\n" + "".join(f"{line}\n" for line in ordered)
    return "\n\n".join([opening, *classes])


def _imports(annotation: ast.expr, module: ModuleType) -> Iterator[str]:
    """The lines that bring in an annotation's names, from where its module has them."""
    homes = {
        alias.name: resolve_name("." * node.level + (node.module or ""), module.__package__)
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    for node in ast.walk(annotation):
        if not isinstance(node, ast.Name) or hasattr(builtins, node.id):
            continue
        if inspect.ismodule(getattr(module, node.id, None)):
            yield f"import {node.id}"
        else:
            yield f"from {homes.get(node.id, module.__name__)} import {node.id}"


if __name__ == "__main__":
    for each in PAGES.values():
        stub_path(each).write_text(stub(each), encoding="utf-8")
