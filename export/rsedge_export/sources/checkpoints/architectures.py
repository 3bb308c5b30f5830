"""Networks by name, from timm and torchvision, each with the preprocessing of its library."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import timm
import torchvision
from torch import nn

from rsedge_export.description.model_config import ModelConfig, crop_of
from rsedge_export.errors import ExportError
from rsedge_export.model_files.budgets import Budget
from rsedge_runtime import Preprocessing
from rsedge_runtime.errors import first_line, join_names

# They would fetch or open another file.
_LOADING = ("pretrained", "checkpoint_path", "cache_dir", "weights", "progress")


@dataclass(frozen=True)
class Shape:
    """What a network must be built for."""

    logits: int
    preprocessing: Preprocessing
    keys: frozenset[str]  # the parts of the names of the tensors that it will be given


@dataclass(frozen=True)
class Architecture:
    name: str
    make: Callable[[Shape, dict[str, Any]], nn.Module]
    preset: ModelConfig
    is_named: bool = False  # whether the user named the preset, by its library and its tag

    def build(self, shape: Shape, options: Mapping[str, Any], budget: Budget) -> nn.Module:
        """`budget` is that of the file whose weights it is for."""
        kept = {name: value for name, value in options.items() if not name.startswith(_LOADING)}
        try:
            with warnings.catch_warnings(), budget.building(self.name):
                warnings.simplefilter("ignore")
                return self.make(shape, kept).eval()
        except (
            AssertionError,
            AttributeError,
            KeyError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise ExportError(
                f"{self.name} can't be built with {kept} ({first_line(error)}). "
                "Check `options` against its library's documentation."
            ) from error


def architectures(model: str | Callable[..., nn.Module]) -> list[Architecture]:
    """Those that a name may mean, timm's first."""
    if not isinstance(model, str):
        return [_of_builder(model)]
    library, _, name = model.rpartition(":")
    if library not in ("", *_LIBRARIES):
        raise ExportError(f"`model` is {model!r}. Write NAME, timm:NAME or torchvision:NAME.")
    makers = [_LIBRARIES[library]] if library else _LIBRARIES.values()
    if found := [each for make in makers if (each := make(name, bool(library)))]:
        return found
    known = [*timm.list_models(), *(f"torchvision:{each}" for each in _torchvision_names())]
    close = get_close_matches(model, known, n=3)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    raise ExportError(
        f"There is no model {model!r}.{hint} Give `model` one that `rsedge models` lists, or any "
        "classifier of timm or torchvision."
    )


def is_known(name: object) -> bool:
    return isinstance(name, str) and any(make(name, False) for make in _LIBRARIES.values())


def timm_preset(config: Mapping[str, Any]) -> ModelConfig:
    """From a `pretrained_cfg`, as `resolve_data_config` reads it."""
    config = vars(timm.models.PretrainedCfg()) | {k: v for k, v in config.items() if v}
    _, height, width = config["input_size"]
    return ModelConfig.checked(
        (height, width),
        crop_of(height, config["crop_pct"]),
        mean=config["mean"],
        std=config["std"],
        interpolation=config["interpolation"],
        crop_mode=config["crop_mode"],
    )


def _of_timm(name: str, is_chosen: bool) -> Architecture | None:
    """Only if timm itself has the model: a name never fetches code or a configuration."""
    if ":" in name or not timm.is_model(name):
        return None
    try:
        config = timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    except RuntimeError:  # a known architecture with an unknown tag
        return None

    def make(shape: Shape, options: dict[str, Any]) -> nn.Module:
        height, width, bands = shape.preprocessing.shape
        size = height if height == width else (height, width)
        sized: dict[str, Any] = {"img_size": size} if config.fixed_input_size else {}
        counts: dict[str, Any] = {
            "num_classes": shape.logits,
            "in_chans": bands,
            "exportable": True,
        }
        return timm.create_model(name, **sized | options | counts)

    return Architecture(name, make, timm_preset(vars(config)), is_chosen and "." in name)


def _of_torchvision(name: str, is_chosen: bool) -> Architecture | None:
    """A tag, as in resnet50.IMAGENET1K_V1, chooses among the presets of its weights."""
    name, _, tag = name.partition(".")
    if name not in _torchvision_names():
        return None
    versions = torchvision.models.get_model_weights(name).__members__
    if (weights := versions.get(tag.upper() or "DEFAULT")) is None:
        if is_chosen:
            raise ExportError(f"{name} has no weights {tag!r}. Use {join_names(versions)}.")
        return None

    def make(shape: Shape, options: dict[str, Any]) -> nn.Module:
        height, _, bands = shape.preprocessing.shape
        own: dict[str, Any] = {"image_size": height} if name.startswith("vit_") else {}
        if name in ("googlenet", "inception_v3"):  # as they are built for their ImageNet weights
            has_aux = bool(shape.keys & {"aux1", "AuxLogits"})
            own = {"aux_logits": has_aux, "transform_input": True, "init_weights": False}
        network = torchvision.models.get_model(name, num_classes=shape.logits, **own | options)
        return _for_bands(network, bands)

    steps = weights.transforms()
    is_named = is_chosen and bool(tag)
    (side,) = steps.crop_size
    (resized,) = steps.resize_size
    preset = ModelConfig.checked(
        side,
        side / resized,
        mean=steps.mean,
        std=steps.std,
        interpolation=steps.interpolation.value,
        natural_order=False if is_named else None,
    )
    return Architecture(f"torchvision:{name}.{weights.name}", make, preset, is_named)


def _of_builder(builder: Callable[..., nn.Module]) -> Architecture:
    def make(shape: Shape, options: dict[str, Any]) -> nn.Module:
        if isinstance(builder, nn.Module):
            return copy.deepcopy(builder)
        bands = shape.preprocessing.shape[2]
        return builder(shape.logits, **({} if bands == 3 else {"bands": bands}) | options)

    usual = Preprocessing()
    preset = ModelConfig(size=(usual.height, usual.width), mean=usual.mean, std=usual.std)
    return Architecture(getattr(builder, "__name__", type(builder).__name__), make, preset)


def _for_bands(network: nn.Module, bands: int) -> nn.Module:
    """torchvision's first convolution takes three, and those with other imagery replace it."""
    first = next(layer for layer in network.modules() if isinstance(layer, nn.Conv2d))
    if bands != first.in_channels:
        first.in_channels = bands
        first.weight = nn.Parameter(first.weight[:, :1].repeat(1, bands, 1, 1))
    return network


def _torchvision_names() -> list[str]:
    return list(torchvision.models.list_models(torchvision.models))


# Each takes a name, and whether the user has chosen this library.
_LIBRARIES = {"timm": _of_timm, "torchvision": _of_torchvision}
