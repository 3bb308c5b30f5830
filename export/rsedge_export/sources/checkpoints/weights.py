"""The tensors in a checkpoint: finding the one network that is meant, and loading all of it."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from rsedge_export.description.guesses import Guess
from rsedge_export.errors import ExportError
from rsedge_export.model_files.budgets import (
    MOST_TENSORS,
    Budget,
    check_safetensors,
    is_safetensors,
)
from rsedge_export.model_files.pickles import Inert, fields_of, read_pickled
from rsedge_runtime.errors import first_line, join_names
from rsedge_runtime.progress import log

State = Mapping[str, Tensor]

SAFE_WAY = (
    "Where its class can be imported, and if you trust the file, run:\n"
    "  model = torch.load({path!r}, weights_only=False).eval()\n"
    '  torch.export.save(torch.export.export(model, (torch.zeros(1, 3, 224, 224),)), "model.pt2")\n'
    "with your own image size, and export model.pt2. For a network that timm or torchvision has, "
    "its state_dict() with `model` will do."
)

_MOST_ENTRIES = 3 * 10**6
_MOST_DEPTH = 32
_LONGEST_NAME = 1000
_WRAPPERS = ("module", "_orig_mod")
_AVERAGED = re.compile(r"(?<![a-z])(ema|swa|averaged?)(?![a-z])", re.I)
_RAW = "current_model_state."  # beside which Lightning's state_dict is the average
_MOST_LAG = 0.1  # of an average's layer behind the raw one, as a share of that one's norm
# What trains a network, and has no part in its answers.
_BOOKKEEPING = re.compile(
    r"(^|[._])(optim|optimi[sz]ers?|opt|sched(ulers?)?|scaler|rng|callbacks|loops|criteri(on|a)"
    r"|loss(es)?|metrics?|history|confusion|n_averaged|num_batches_tracked|hyper_parameters|args"
    r"|acc|accuracy|decay|steps?|(class|pos)_weights?)([._]|$)",
    re.I,
)
_LEARNT = re.compile(
    r"bias|scale|temperature|mean|std|offset|shift|prior|threshold"
    r"|^_?(weight|alpha|beta|gamma|mu|sigma)$",
    re.I,
)


def read_checkpoint(path: Path) -> object:
    if not is_safetensors(path):
        return read_pickled(path)
    check_safetensors(path)
    try:
        with safetensors.safe_open(path, "pt") as stored:
            if "rsedge" in (stored.metadata() or {}):
                raise ExportError(
                    f"{path} is rsedge's own checkpoint. Export it with rsedge.export_run, or open "
                    "it with rsedge.load_checkpoint and pass its network, classes and "
                    "preprocessing."
                )
        return safetensors.torch.load_file(path)
    except safetensors.SafetensorError as error:
        raise ExportError(f"{path} is damaged ({first_line(error)}). Copy it again.") from error


def check_weights_in(folder: Path) -> Budget:
    """Before another library opens them. The budget is that of them all."""
    tensors = sorted(folder.glob("*.safetensors"))
    pickled = sorted(folder.glob("pytorch_model*.bin"))
    for file in tensors:
        check_safetensors(file)
    if not any(file.name.startswith("model") for file in tensors):
        for file in pickled:
            read_pickled(file)
    return Budget(folder, sum(file.stat().st_size for file in tensors + pickled))


@dataclass(frozen=True)
class WeightsChoice:
    prefix: str  # of the network that is meant
    copies: list[str]  # the prefixes of all its others
    # If it is an EMA that lags behind the raw weights: their prefix, by the argument for it.
    raw: dict[str, str] = field(default_factory=dict)
    guesses: tuple[Guess, ...] = ()


class Weights:
    """Every tensor of a checkpoint, by its path through all that holds it."""

    def __init__(self, path: Path, checkpoint: object) -> None:
        self.path = path
        self.tensors = dict[str, Tensor]()
        self.layers: dict[str, Inert] = {}  # of a whole pickled module
        self._mappings = {""}  # their prefixes
        self.budget = Budget.of(path)
        entries = 0
        for name, value, inner in _walk(checkpoint, ()):
            self.budget.check_count(entries := entries + inner, _MOST_ENTRIES, "entries")
            self.budget.check_count(len(name), _LONGEST_NAME, "characters in a name")
            self.budget.check_count(len(self.tensors), MOST_TENSORS, "tensors")
            if isinstance(value, Tensor):
                while name in self.tensors:  # two networks, of which one is called `module`
                    name = f"module.{name}"
                    self.budget.check_count(len(name), _LONGEST_NAME, "characters in a name")
                self.tensors[name] = value
            elif isinstance(value, Inert) and "_modules" in fields_of(value):
                self.layers[f"{name}." if name else ""] = value
            elif isinstance(value, dict) and name:
                self._mappings.add(f"{name}.")
        if not self.tensors:
            raise ExportError(
                f"{path} holds no weights that can be read: it has more than tensors and plain "
                "data, and its code is never run. Save the network with "
                "torch.save(model.state_dict(), ...)."
            )

    def places(self, own: State) -> list[str]:
        """The prefixes under which most of a network's tensors lie, the best fitting first."""
        keys = {key for key in own if not key.endswith("num_batches_tracked")}
        found = Counter(
            name[:cut]
            for name in self.tensors
            for cut in (0, *(dot.end() for dot in re.finditer(r"\.", name)))
            if name[cut:] in keys
        )
        return [prefix for prefix, count in found.most_common() if count > len(keys) / 2]

    def choose(self, own: State, key: str | None) -> WeightsChoice:
        if not (places := self.places(own)):
            return WeightsChoice("", [])
        if key is not None:
            named = [x for x in places if x.rstrip(".") == _dotted(key.split("."))]
            named = named or [x for x in places if f".{_dotted(key.split('.'))}." in f".{x}"]
            if not named:
                raise ExportError(
                    f"{self.path} has no such network under {key!r}. Use {key_arguments(places)}."
                )
        else:
            named = places
        if len(named := self._different(named)) == 1:
            return WeightsChoice(named[0], [place for place in places if place != named[0]])
        plain = [x for x in named if not _AVERAGED.search(x)]
        plain = [_RAW] if _RAW in plain else plain
        if (len(named), len(plain)) == (2, 1):
            named.remove(plain[0])
            return self._average(named[0], plain[0], places)
        outside = [name for name in self.tensors if not name.startswith(tuple(places))]
        learnt = self._learnt(outside, named[0])
        loss = f" That drops {join_names(learnt, 5)} too." if learnt else ""
        raise ExportError(
            f"{self.path} holds {len(named)} networks with different weights. Choose one with "
            f"{key_arguments(named)}.{loss}"
        )

    def under(self, prefix: str, others: Sequence[str] = ()) -> dict[str, Tensor]:
        inner = tuple(other for other in others if len(other) > len(prefix))
        names = (x for x in self.tensors if x.startswith(prefix) and not x.startswith(inner))
        return {name.removeprefix(prefix): self.tensors[name] for name in names}

    def account_for(self, unused: Sequence[str], prefix: str, confirmed: bool) -> None:
        """Name the tensors outside the network. One that may belong to it needs a `key`."""
        learnt = self._learnt(unused, prefix)
        if learnt and not confirmed:
            raise ExportError(
                f"{self.path} has tensors outside the network, which would be dropped: "
                f"{join_names(learnt, 5)}. If its answers don't depend on them, add "
                f"{key_arguments([prefix])}. If they do, export your own module in Python."
            )
        if learnt:
            log.info("Dropping %s, outside the network that `key` names.", join_names(learnt, 5))
        if unused:
            log.debug("Not a part of the network: %s.", join_names(unused))

    def _average(self, prefix: str, raw: str, places: Sequence[str]) -> WeightsChoice:
        """After a short training, an EMA is still near the weights that it started from."""
        copies = [place for place in places if place != prefix]
        own_key = key_arguments([prefix])
        raw_key = key_arguments([raw])
        if _has_caught_up(self.under(prefix, places), self.under(raw, places)):
            log.info("Taking the EMA weights, as timm does. For the raw ones, add %s.", raw_key)
            return WeightsChoice(prefix, copies)
        question = "Which weights are meant? The EMA is far from the raw ones, so it may be stale."
        guess = Guess(question, {"the EMA": own_key, "the raw weights": raw_key})
        return WeightsChoice(prefix, copies, raw={raw_key: raw}, guesses=(guess,))

    def _learnt(self, names: Sequence[str], prefix: str) -> list[str]:
        """Those of these tensors that may act on the answers of the network under `prefix`."""
        modules = [place for place in self.layers if prefix.startswith(place)]
        mappings = [place for place in self._mappings if prefix.startswith(place)]
        owner = min(modules, key=len) if modules else max(mappings, key=len)

        def may_act(name: str) -> bool:
            tensor = self.tensors[name]
            if name.startswith(owner):  # a parameter or a buffer of the module around the network
                return tensor.is_floating_point() or tensor.ndim > 0
            is_named_so = _LEARNT.search(name.rpartition(".")[2]) is not None
            return tensor.is_floating_point() and (tensor.ndim > 1 or is_named_so)

        return [name for name in names if not is_bookkeeping(name) and may_act(name)]

    def _different(self, places: Sequence[str]) -> list[str]:
        """One of each set of places that hold the same values."""
        kept: dict[str, State] = {}
        for place in places:
            state = self.under(place, places)
            if not any(_same(state, other) for other in kept.values()):
                kept[place] = state
        return list(kept)


def is_bookkeeping(name: str) -> bool:
    return _BOOKKEEPING.search(name) is not None


def _has_caught_up(average: State, raw: State) -> bool:
    for name in average.keys() & raw.keys():
        ours = average[name].float()
        theirs = raw[name].float()
        if theirs.ndim > 1 and (
            ours.shape != theirs.shape or not torch.dist(ours, theirs) <= _MOST_LAG * _norm(theirs)
        ):
            return False
    return True


def _norm(tensor: Tensor) -> Tensor:
    return tensor.square().sum().sqrt()


def _walk(value: object, path: tuple[str, ...]) -> Iterator[tuple[str, object, int]]:
    """Each tensor and container, with its name and the number of its own entries."""
    fields = dict(enumerate(value)) if isinstance(value, (list, tuple)) else fields_of(value)
    if "_modules" in fields:  # a whole module, of which only its state dict counts
        passing = fields.get("_non_persistent_buffers_set")
        passing = next(iter(passing.arguments), ()) if isinstance(passing, Inert) else passing
        passing = passing if isinstance(passing, (list, set)) else ()
        buffers = {k: v for k, v in fields_of(fields.get("_buffers")).items() if k not in passing}
        fields = fields_of(fields.get("_parameters")) | buffers | fields_of(fields["_modules"])
    yield _dotted(path), value, len(fields)
    if len(path) >= _MOST_DEPTH:  # or a loop
        return
    for key, inner in fields.items():
        if isinstance(inner, (Tensor, dict, list, tuple, Inert)):
            is_plain = isinstance(key, str) or (isinstance(key, int) and key.bit_length() < 64)
            name = str(key) if is_plain else type(key).__name__
            yield from _walk(inner, (*path, *name.split(".")))


def _dotted(path: Sequence[str]) -> str:
    """Without what DistributedDataParallel and torch.compile add."""
    return ".".join(part for part in path if part and part not in _WRAPPERS)


def key_arguments(places: Sequence[str]) -> str:
    """Each as short as tells it from the others."""
    paths = [place.rstrip(".").split(".") for place in places]
    while all(len(path) > 1 for path in paths) and len({path[0] for path in paths}) == 1:
        paths = [path[1:] for path in paths]
    return " or ".join(f"`key={'.'.join(path) or '.'}`" for path in paths)


def _same(one: State, other: State) -> bool:
    shared = one.keys() & other.keys()
    return all(one[k].dtype == other[k].dtype and torch.equal(one[k], other[k]) for k in shared)
