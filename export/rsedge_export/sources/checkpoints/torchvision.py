"""Checkpoints of torchvision's reference script. Its bare weights need only `model`."""

from typing import Any

from rsedge_export.description.model_config import ModelConfig
from rsedge_export.model_files.pickles import fields_of
from rsedge_export.sources.base import ModelRequest
from rsedge_export.sources.checkpoints.architectures import Architecture
from rsedge_export.sources.checkpoints.state_dict import StateDict
from rsedge_runtime import Preprocessing


class TorchvisionCheckpoint(StateDict):
    noun = "a checkpoint of torchvision's training script"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return {"val_crop_size", "val_resize_size"} <= _args(request).keys()

    def _named(self) -> object:
        return _args(self._request).get("model")

    def _fitting(self, model: Any) -> Architecture:
        is_plain = isinstance(model, str) and ":" not in model and model == self._named()
        return super()._fitting(f"torchvision:{model}" if is_plain else model)

    def _configs(self, preset: ModelConfig) -> tuple[ModelConfig, ModelConfig]:
        args = _args(self._request)
        imagenet = Preprocessing()
        metadata = ModelConfig.checked(
            args["val_crop_size"],
            args["val_crop_size"] / args["val_resize_size"],
            mean=imagenet.mean,
            std=imagenet.std,
            interpolation=args.get("interpolation", "bilinear"),
            natural_order=False,
        )
        return metadata, ModelConfig()


def _args(request: ModelRequest) -> dict[str, Any]:
    return fields_of(fields_of(request.checkpoint).get("args"))
