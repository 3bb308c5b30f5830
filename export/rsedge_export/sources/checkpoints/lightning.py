"""Checkpoints of Lightning, and so of torchgeo's tasks."""

from typing import Any

from rsedge_export.description.classes import listed_names
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.model_files.pickles import fields_of
from rsedge_export.sources.base import ModelRequest
from rsedge_export.sources.checkpoints.architectures import is_known
from rsedge_export.sources.checkpoints.state_dict import StateDict, first_of
from rsedge_runtime.tasks import BINARY, MULTI_LABEL, SINGLE_LABEL

_NETWORK = ("model", "model_name", "arch", "architecture", "backbone", "timm_model", "encoder")
_TASKS = {"binary": BINARY, "multiclass": SINGLE_LABEL, "multilabel": MULTI_LABEL}


class LightningCheckpoint(StateDict):
    noun = "a checkpoint of Lightning"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        marks = {"hyper_parameters", "pytorch-lightning_version"}
        return bool(marks & fields_of(request.checkpoint).keys())

    @property
    def _settings(self) -> dict[str, Any]:
        stored = fields_of(self._request.checkpoint)
        data, task = (fields_of(stored.get(f"{x}hyper_parameters")) for x in ("datamodule_", ""))
        return data | task

    def _named(self) -> object:
        names = [name for key in _NETWORK if isinstance(name := self._settings.get(key), str)]
        return next(iter([*filter(is_known, names), *names]), None)

    def _configs(self, preset: ModelConfig) -> tuple[ModelConfig, ModelConfig]:
        settings = self._settings
        is_torchgeo = {"in_channels", "loss", "model"} <= settings.keys()
        task = _TASKS.get(str(settings.get("task")))
        if task is None and is_torchgeo and settings["loss"] == "bce":  # before torchgeo 0.7
            task = BINARY if settings.get("num_classes") == 1 else MULTI_LABEL
        mean, std = (_numbers(settings.get(name)) for name in ("mean", "std"))
        is_scaled = mean and std and max(*mean, *std) <= 1  # else their unit is unknown
        size = _numbers(first_of(settings, "image_size", "img_size", "input_size"))
        metadata = ModelConfig.checked(
            size and size[-2:],
            mean=mean if is_scaled else None,
            std=std if is_scaled else None,
            channels=first_of(settings, "in_channels", "in_chans"),
            classes=listed_names(
                first_of(settings, "class_names", "classes", "labels", "id2label")
            ),
            task=task and task.name,
        )
        # torchgeo normalises in its data module, by each dataset's own figures, and never crops.
        return metadata, ModelConfig() if is_torchgeo or (mean and not is_scaled) else preset


def _numbers(value: object) -> list[float] | None:
    """None for whatever else a script may have stored under such a name."""
    value = value.tolist() if hasattr(value, "tolist") else value
    items: list[Any] = list(value) if isinstance(value, (list, tuple)) else [value]
    return items if items and all(type(item) in (int, float) for item in items) else None
