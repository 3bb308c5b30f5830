"""timm: its training script's checkpoints, and its folders on the hub."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rsedge_export.description.classes import listed_names
from rsedge_export.description.model_config import ModelConfig, crop_of
from rsedge_export.errors import ExportError
from rsedge_export.model_files.pickles import fields_of
from rsedge_export.sources import hub
from rsedge_export.sources.base import ModelRequest
from rsedge_export.sources.checkpoints.architectures import timm_preset
from rsedge_export.sources.checkpoints.state_dict import StateDict, first_of
from rsedge_export.sources.checkpoints.weights import read_checkpoint


class TimmCheckpoint(StateDict):
    """Many other scripts store their `args` under the same names."""

    noun = "a training script's checkpoint"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return bool({"args", "arch"} & fields_of(request.checkpoint).keys())

    @property
    def _args(self) -> dict[str, Any]:
        return fields_of(fields_of(self._request.checkpoint).get("args"))

    def _named(self) -> object:
        return first_of(self._args, "model", "arch") or fields_of(self._request.checkpoint).get(
            "arch"
        )

    def _own_options(self) -> dict[str, Any]:
        names = {"gp": "global_pool", "bn_eps": "bn_eps"}
        own = {new: self._args[old] for old, new in names.items() if self._args.get(old)}
        return own | fields_of(self._args.get("model_kwargs"))

    def _configs(self, preset: ModelConfig) -> tuple[ModelConfig, ModelConfig]:
        args = self._args
        size = first_of(args, "input_size", "img_size", "image_size")
        channels = args.get("in_chans")
        if isinstance(size, (list, tuple)) and len(size) == 3:
            channels, *size = size
        metadata = ModelConfig.checked(
            size,
            mean=args.get("mean"),
            std=args.get("std"),
            channels=channels,
            interpolation=args.get("interpolation") or None,
            crop_mode=args.get("crop_mode"),
            classes=listed_names(first_of(args, "class_names", "classes")),
        )
        if share := args.get("crop_pct"):
            metadata = replace(
                metadata, crop=crop_of((metadata.size or preset.size or (1,))[0], share)
            )
        if "crop_pct" not in args:
            return metadata, preset
        # It is timm's own script, which takes from the preset whatever it is not given.
        return replace(
            metadata.over(preset), natural_order=None if args.get("class_map") else True
        ), ModelConfig()


class TimmFolder(StateDict):
    noun = "a hub folder of timm"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return "architecture" in request.config

    def _stored(self, request: ModelRequest) -> tuple[Path, object]:
        files = (
            [request.path] if request.path.is_file() else [request.path / x for x in hub.WEIGHTS]
        )
        if (file := next(filter(Path.is_file, files), None)) is None:
            raise ExportError(f"{request.network} has no {hub.WEIGHTS[0]}. Copy the whole folder.")
        return file, read_checkpoint(file)

    def _named(self) -> object:
        return self._request.config["architecture"]

    def _own_options(self) -> dict[str, Any]:
        # As timm reads it. Its `global_pool` is only a note: that of `model_args` counts.
        return dict(self._request.config.get("model_args") or {})

    def _configs(self, preset: ModelConfig) -> tuple[ModelConfig, ModelConfig]:
        return timm_facts(self._request.config, self._options.get("in_chans")), ModelConfig()


def timm_facts(config: Mapping[str, Any], channels: object = None) -> ModelConfig:
    """What a config.json of timm says."""
    own = dict(config.get("pretrained_cfg") or config)  # older ones are flat
    names = listed_names(first_of(own | dict(config), "label_names", "labels", "id2label"))
    preset = timm_preset(own)
    return ModelConfig.checked(classes=names, channels=channels or len(preset.mean or ())).over(
        preset
    )
