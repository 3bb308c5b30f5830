"""The public surface of the installed rsedge, as plain data.

To pin a release, run this at its commit:

    python -m tests.release.surface > tests/release/COMMIT.json
"""

import dataclasses
import inspect
import json
import typing
from importlib import import_module

import click

PACKAGES = ("rsedge", "rsedge_export", "rsedge_runtime")
_PROTOCOLS = ("__enter__", "__exit__", "__iter__")


def public_names():
    modules = map(import_module, PACKAGES)
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def parameters(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Each public method's parameters, and None for each attribute."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = dict.fromkeys(field.name for field in fields)
    for base in (base for base in kind.__mro__ if base.__module__.startswith("rsedge")):
        for name in (name for name in vars(base) if name[0] != "_" or name in _PROTOCOLS):
            member = getattr(kind, name, None)
            found[name] = parameters(member) if inspect.isroutine(member) else None
    return found


def own_types(value):
    """rsedge's classes that a function or class names in its signatures."""
    if inspect.isclass(value):
        # A constructor with no documented arguments is for the library alone.
        called = ["__init__"] if "Args:" in (value.__doc__ or "") else []
        own = [getattr(value, name, None) for name in (*members(value), *called)]
        own = [getattr(member, "fget", member) for member in own]
        annotated = [value, *filter(inspect.isroutine, own)]
    else:
        annotated = [value] if inspect.isroutine(value) else []
    # Some modules import a public name only for type checkers, to start sooner.
    names = {name.partition(".")[2]: each for name, each in public_names().items()}
    hints = [typing.get_type_hints(each, localns=names) for each in annotated]
    pending, found = [hint for each in hints for hint in each.values()], set()
    while pending:
        hint = pending.pop()
        pending += typing.get_args(hint)
        kind = typing.get_origin(hint) or hint
        if inspect.isclass(kind) and kind.__module__.startswith("rsedge"):
            found.add(kind)
    return found


def reachable_types():
    """All the classes whose instances a program can get from, or give to, a public name."""
    pending, found = list(public_names().values()), set()
    while pending:
        new = own_types(pending.pop()) - found
        found |= new
        pending += new
    return found


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)} if callable(value) else {}
    constructed = "__init__" in vars(value)
    return {
        "bases": [base.__name__ for base in value.__mro__[1:]],
        "members": members(value),
        "parameters": parameters(value) if constructed else [],
    }


def flags(command):
    def plain(value):
        return str(value) if isinstance(value, (str, int, float)) else None

    return [
        {
            "names": [*each.opts, *each.secondary_opts] if isinstance(each, click.Option) else [],
            "required": each.required,
            "nargs": 0 if getattr(each, "is_flag", False) else each.nargs,
            "multiple": each.multiple,
            "default": plain(each.default or None),
            "choices": list(getattr(getattr(each.type, "item", each.type), "choices", ())),
            "range": [getattr(each.type, end, None) for end in ("min", "max")],
        }
        for each in command.params
    ]


def surface():
    from rsedge.cli import main
    from rsedge.models import REGISTRY

    return {
        "names": {name: describe(value) for name, value in public_names().items()},
        "types": {
            kind.__name__: sorted(members(kind)) for kind in sorted(reachable_types(), key=repr)
        },
        "commands": {name: flags(each) for name, each in {"": main, **main.commands}.items()},
        "models": {name: repr(spec.options) for name, spec in REGISTRY.items()},
    }


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f' "{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in surface().items()
    )
    print("{\n" + ",\n".join(sections) + "\n}")
