"""Layers without weights. A state dict hides them, and a whole pickled module shows them."""

import re
from collections.abc import Mapping, Sequence

from torch import nn

from rsedge_export.description.guesses import Guess
from rsedge_export.errors import ExportError
from rsedge_export.model_files.pickles import Inert, fields_of
from rsedge_export.sources.checkpoints.weights import State, is_bookkeeping

_PLACES = re.compile(r"(\.\d+)+(?=\.\w+$)")
_IDLE = re.compile(r"Identity|Drop.*|StochasticDepth")  # once it is trained
_SETTINGS = (
    "stride",
    "padding",
    "padding_mode",
    "dilation",
    "groups",
    "kernel_size",
    "ceil_mode",
    "eps",
    "negative_slope",
    "approximate",
    "num_groups",
    "num_heads",
    "transform_input",
)


def head_names(state: State, own: State) -> dict[str, str]:
    """New names for a classifier that fine-tuning has moved, as from `fc` to `fc.1`."""
    head = next(reversed(list(own)), "").rpartition(".")[0]
    missing = {
        _PLACES.sub("", key): key
        for key in own
        if key not in state and key.rpartition(".")[0] == head
    }
    spare = [key for key in state if key not in own and _PLACES.sub("", key) in missing]
    if sorted(_PLACES.sub("", key) for key in spare) != sorted(missing):
        return {}
    return {key: missing[_PLACES.sub("", key)] for key in spare}


def head_guesses(renamed: Mapping[str, str], confirmed: str | None) -> tuple[Guess, ...]:
    """A classifier that has moved into a sequence has layers beside it, which may be any."""
    head = next((key.rpartition(".")[0] for key in renamed if _PLACES.search(key)), None)
    if confirmed is not None and confirmed != head:
        remedy = "Leave it out." if head is None else f'Use `head="{head}"`.'
        raise ExportError(f"`head` is {confirmed!r}, which is no moved classifier. {remedy}")
    if head is None or confirmed is not None:
        return ()
    readings = {
        "only dropout, or a softmax after it": f'`head="{head}"`',
        "only dropout, and a sigmoid after it for several labels": (
            f'`head="{head}"` `task="multi-label"`'
        ),
    }
    question = (
        f"Which layers without weights stand beside the classifier {head}? If they are none of "
        "these, export your own module in Python."
    )
    return (Guess(question, readings),)


def difference(pickled: Mapping[str, Inert], module: nn.Module) -> str | None:
    """The first way in which a pickled module's layers, by their names, compute otherwise."""
    built = dict(module.named_modules(remove_duplicate=False))
    for name in built | dict(pickled):
        stored = pickled.get(name)
        layer = built.get(name)
        theirs = "Identity" if stored is None else stored.kind.rpartition(".")[2]
        ours = "Identity" if layer is None else type(layer).__name__
        if theirs != ours and not (_IDLE.fullmatch(theirs) and _IDLE.fullmatch(ours)):
            return f"{name or 'it'} is a {theirs}, not a {ours}"
        for setting in _SETTINGS:
            value = fields_of(stored).get(setting)
            usual = getattr(layer, setting, None)
            if _is_plain(value) and _is_plain(usual) and _pair(value) != _pair(usual):
                return f"the {setting} of {name or 'it'} is {value}, not {usual}"
    return None


def layers_around(pickled: Mapping[str, Inert], networks: Sequence[str]) -> list[str]:
    """Those of a pickled module that may compute beside the networks with these prefixes."""
    found = []
    for prefix, layer in pickled.items():
        kind = layer.kind.rpartition(".")[2]
        is_leaf = not fields_of(fields_of(layer)["_modules"])
        is_idle = _IDLE.fullmatch(kind) or kind.endswith("Loss") or is_bookkeeping(prefix)
        if is_leaf and not is_idle and not prefix.startswith(tuple(networks)):
            found.append(f"{prefix.rstrip('.')} ({kind})")
    return found


def _is_plain(value: object) -> bool:
    return all(isinstance(each, (int, float, str)) for each in _pair(value))


def _pair(value: object) -> tuple[object, ...]:
    return tuple(value) if isinstance(value, (list, tuple)) else (value, value)
