"""Weights without their network, wherever in a checkpoint they lie."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from rsedge_export.checks.diagnosis import Variants
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.description.outputs import wrong_count
from rsedge_export.errors import ExportError
from rsedge_export.sources.base import ModelRequest, Network, Source, stated_in
from rsedge_export.sources.checkpoints.architectures import (
    Architecture,
    Shape,
    architectures,
    is_known,
)
from rsedge_export.sources.checkpoints.layers import (
    difference,
    head_guesses,
    head_names,
    layers_around,
)
from rsedge_export.sources.checkpoints.weights import SAFE_WAY, State, Weights, key_arguments
from rsedge_export.sources.limits import check_settings
from rsedge_export.sources.pytorch.module import PixelNetwork, convert, first_layer_bands
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log


class StateDict(Source):
    """The kinds of checkpoint that say more of their network add that to this."""

    noun = "a state dict"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return request.path.is_file()

    def __init__(self, request: ModelRequest) -> None:
        self._request = request
        self._weights = Weights(*self._stored(request))
        self._keys = frozenset(x for name in self._weights.tensors for x in name.split("."))
        with stated_in(request.path):
            named = self._named()
            own_options = self._own_options()
        check_settings(own_options, request.path)
        self._options = own_options | dict(request.options)
        self._architecture = self._fitting(request.model or self._required(named))
        self.name = self._architecture.name
        self.is_preset_named = self._architecture.is_named
        with stated_in(request.path):
            self.metadata, defaults = self._configs(self._architecture.preset)
        self.defaults = replace(defaults, channels=first_layer_bands(self._weights.tensors))

    def _stored(self, request: ModelRequest) -> tuple[Path, object]:
        return request.path, request.checkpoint

    def _named(self) -> object:
        """What the checkpoint calls its network."""
        return None

    def _own_options(self) -> dict[str, Any]:
        """Those that the checkpoint says the network was built with."""
        return {}

    def _configs(self, preset: ModelConfig) -> tuple[ModelConfig, ModelConfig]:
        """What it says, and what is only usual."""
        return ModelConfig(), preset

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        shape = Shape(len(classes), preprocessing, self._keys)
        weights = self._weights
        module = self._architecture.build(shape, self._options, weights.budget)
        choice = weights.choose(own := module.state_dict(), self._request.key)
        prefix = choice.prefix
        stored = weights.under(choice.prefix, choice.copies)
        renamed = head_names(stored, own)
        state = {renamed.get(key, key): tensor for key, tensor in stored.items()}
        if (logits := _logits_in(state, own, len(classes))) != len(classes):
            if (logits, len(classes)) != (1, 2):
                raise wrong_count(logits, len(classes))
            shape = replace(shape, logits=1)
            module = self._architecture.build(shape, self._options, weights.budget)
            own = module.state_dict()
        self._check_fit(state, own, bool(prefix))
        taken = (prefix, *choice.copies)
        self._check_layers(module, prefix, taken)
        guesses = (*choice.guesses, *head_guesses(renamed, self._request.head))
        unused = [name for name in weights.tensors if not name.startswith(taken)]
        unused += [prefix + key for key in state if key not in own]
        weights.account_for(unused, prefix, confirmed=self._request.key is not None)
        module.load_state_dict(own | {key: state[key] for key in own if key in state})
        others = {
            argument: {renamed.get(key, key): x for key, x in weights.under(place).items()}
            for argument, place in choice.raw.items()
        }
        variants = Variants(
            at_any_size=partial(_logits_with, module, {}),
            other_weights={key: partial(_logits_with, module, x) for key, x in others.items()},
        )
        return replace(convert(module, preprocessing), guesses=guesses, variants=variants)

    def _required(self, named: object) -> str:
        path = self._weights.path
        if is_known(named):
            log.info("%s names its network: %s.", path.name, named)
            return str(named)
        if self._weights.layers:
            raise ExportError(f"{self._whole_module()} {SAFE_WAY.format(path=str(path))}")
        which = f"{named!r}, which is not in timm or torchvision" if named else "no network"
        raise ExportError(
            f"{path} holds weights, and names {which}. To export it, name its `model` and "
            "`classes`, as in `model=resnet18`."
        )

    def _fitting(self, model: Any) -> Architecture:
        """Two libraries may have a network of one name, with other names for its tensors."""
        first, *others = architectures(model)
        for each in (first, *others) if others else ():
            shape = Shape(2, Preprocessing(*each.preset.size or ()), self._keys)
            options = self._options if each is first else {}
            own = each.build(shape, options, self._weights.budget).state_dict()
            places = self._weights.places(own)
            if places and len(own.keys() - self._weights.under(places[0])) < len(own) / 5:
                return each
        return first

    def _check_fit(self, state: State, own: State, is_nested: bool) -> None:
        """Beside a bare state dict there may be other things, which are accounted for later."""
        layers = {key.partition(".")[0] for key in own}
        unfit = [key for key in own if key not in state or own[key].shape != state[key].shape]
        for key in (key for key in state if key not in own):
            if key.partition(".")[0] in layers or (is_nested and state[key].ndim > 1):
                unfit.append(key)
        unfit = [key for key in unfit if not key.endswith("num_batches_tracked")]
        if not unfit:
            return
        first = unfit[0]
        path = self._weights.path
        if unfit == [first] and first in own and first in state and own[first].ndim == 4:
            raise ExportError(
                f"{path} takes {state[first].shape[1]} bands, not {own[first].shape[1]}. Give "
                "`mean` and `std` with a value for each, and the `pixel_type` if it is not uint8."
            )
        shown = [f"{key} is {_shape(state.get(key))} for {_shape(own.get(key))}" for key in unfit]
        raise ExportError(
            f"{path} doesn't fit {self.name}: {len(unfit)} tensors are missing, left over or of "
            f"another shape ({join_names(shown, 3)}). Check `model`, `image_size` and `key`, or "
            "export your own module in Python."
        )

    def _check_layers(self, module: nn.Module, prefix: str, networks: Sequence[str]) -> None:
        """A whole pickled module tells its layers' classes too, also of those with no weights."""
        if prefix not in (layers := self._weights.layers):
            return
        own = {
            x.removeprefix(prefix).rstrip("."): layers[x] for x in layers if x.startswith(prefix)
        }
        if (found := difference(own, module)) is not None:
            raise ExportError(
                f"{self._whole_module()} It is not {self.name}: {found}. "
                f"{SAFE_WAY.format(path=str(self._weights.path))}"
            )
        if self._request.key is None and (around := layers_around(layers, networks)):
            raise ExportError(
                f"{self._whole_module()} It has layers outside {self.name}: "
                f"{join_names(around, 5)}. "
                f"If its answers don't depend on them, add {key_arguments([prefix])}. "
                f"{SAFE_WAY.format(path=str(self._weights.path))}"
            )
        log.info("%s Its weights alone are loaded into %s.", self._whole_module(), self.name)

    def _whole_module(self) -> str:
        kind = next(iter(self._weights.layers.values())).kind
        return (
            f"{self._weights.path} holds a whole pickled module ({kind}), whose code is never run."
        )


def _logits_with(
    module: nn.Module, state: State, preprocessing: Preprocessing, pixels: Pixels
) -> Logits:
    """Those of a copy of the module, in which `state` replaces what it fits."""
    network = PixelNetwork(module, preprocessing)
    own = network.network.state_dict()
    fitting = {key: x for key, x in state.items() if key in own and own[key].shape == x.shape}
    network.network.load_state_dict(own | fitting)
    return network.logits(pixels)


def _logits_in(state: State, own: State, built_for: int) -> int:
    """As many as the stored classifier has rows, if that is all that differs."""
    unlike = [key for key in own if key in state and own[key].shape != state[key].shape]
    rows = {
        len(state[key])
        for key in unlike
        if own[key].shape == (built_for, *state[key].shape[1:]) and state[key].ndim
    }
    is_all = all(own[key].shape[1:] == state[key].shape[1:] for key in unlike)
    return rows.pop() if len(rows) == 1 and is_all else built_for


def _shape(tensor: Tensor | None) -> str:
    return "nothing" if tensor is None else "x".join(map(str, tensor.shape)) or "a scalar"


def first_of(values: Mapping[Any, Any], *names: str) -> Any:
    """Training scripts have many names for one thing."""
    return next((values[name] for name in names if values.get(name) not in (None, "")), None)
