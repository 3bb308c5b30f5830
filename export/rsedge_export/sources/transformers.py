"""Folders of Hugging Face transformers, with their image processors."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from rsedge_export.description.classes import listed_names
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.model_files.budgets import OverLimitError
from rsedge_export.sources import hub
from rsedge_export.sources.base import ModelRequest, Network, Source, stated_in
from rsedge_export.sources.checkpoints.weights import check_weights_in
from rsedge_export.sources.limits import check_settings
from rsedge_export.sources.processors import LOCAL, Processor
from rsedge_export.sources.pytorch.module import convert
from rsedge_runtime import Preprocessing
from rsedge_runtime.errors import first_line, join_names
from rsedge_runtime.extras import require
from rsedge_runtime.progress import log, quiet_transformers
from rsedge_runtime.tasks import MULTI_LABEL


class TransformersFolder(Source):
    noun = "a folder of transformers"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return "model_type" in request.config

    def __init__(self, request: ModelRequest) -> None:
        request.refuse(self.noun, "model", "options", "key")
        require("A model of transformers", "transformers")
        self.name = request.name
        self._request = request
        check_settings(request.config, request.folder / hub.CONFIG)
        self._module = self._load()
        self._processor = Processor(request.folder)
        own = self._module.config
        with stated_in(request.folder / hub.CONFIG):
            stated = config_facts(own.to_dict())
        self._placeholders = stated.classes == tuple(f"LABEL_{x}" for x in range(own.num_labels))
        self.metadata = stated.over(self._processor.config)

    def adapt_overrides(self, overrides: ModelConfig) -> ModelConfig:
        self._processor.require_answer(overrides)
        return overrides

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        if self._placeholders and tuple(classes) == self.metadata.classes:
            log.warning("The model calls its classes LABEL_0 and so on. Name them with `classes`.")
        with quiet_transformers():
            return convert(_Logits(self._module), preprocessing)

    def _load(self) -> Any:
        where = self._request.network
        budget = check_weights_in(self._request.folder)
        try:
            with quiet_transformers() as library, budget.building("in its config.json"):
                module, report = library.AutoModelForImageClassification.from_pretrained(
                    self._request.folder,
                    output_loading_info=True,
                    attn_implementation="eager",
                    **LOCAL,
                )
        except OverLimitError:
            raise
        except Exception as error:  # of JSON, safetensors, torch and its own
            raise ExportError(
                f"transformers can't load {where} as an image classifier ({first_line(error)}). "
                "Check that the folder is whole. A model with code of its own is never run: load "
                "it yourself, and export the module in Python."
            ) from error
        if missing := sorted(x for x in report["missing_keys"] if "num_batches" not in x):
            raise ExportError(
                f"{where} has no weights for {join_names(missing, 3)}, so it is not a trained "
                "classifier. Fine-tune it first."
            )
        # A pooler is a part of the pretrained backbone, and of no classifier.
        unused = sorted(x for x in report["unexpected_keys"] if "pooler." not in x)
        saved_by = self._request.config.get("architectures") or [type(module).__name__]
        if unused and saved_by != [type(module).__name__]:
            raise ExportError(
                f"{where} was saved by {saved_by}, and {type(module).__name__} has no use for its "
                f"{join_names(unused, 5)}. Load it with its own class, and export the module in "
                "Python."
            )
        if unused:
            log.warning("Dropping %s, which its classifier doesn't use.", join_names(unused, 5))
        return module


def config_facts(config: Mapping[str, Any]) -> ModelConfig:
    """What a config.json of transformers says."""
    names = listed_names(config.get("id2label"))
    is_binary = names is not None and len(names) == 1
    is_multi_label = config.get("problem_type") == "multi_label_classification"
    return ModelConfig.checked(
        classes=None if is_binary else names,
        task=MULTI_LABEL.name if is_multi_label and not is_binary else None,
        channels=config.get("num_channels"),
    )


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.model(pixel_values=x, return_dict=True).logits
        return logits
