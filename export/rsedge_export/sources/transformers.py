"""Folders of Hugging Face transformers, with their image processors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor, nn

from rsedge_export.description.classes import listed_names
from rsedge_export.description.facts import Facts
from rsedge_export.description.probing import probe
from rsedge_export.errors import ExportError
from rsedge_export.sources.base import Network, Request, Source
from rsedge_export.sources.pytorch import convert
from rsedge_runtime import Preprocessing
from rsedge_runtime.errors import first_line, listing
from rsedge_runtime.extras import require
from rsedge_runtime.progress import log, quiet_transformers
from rsedge_runtime.tasks import MULTI_LABEL

_PROCESSOR = "preprocessor_config.json"
_LOCAL = {"trust_remote_code": False, "local_files_only": True}


class TransformersFolder(Source):
    noun = "a folder of transformers"

    @classmethod
    def recognises(cls, request: Request) -> bool:
        return "model_type" in request.config

    def __init__(self, request: Request) -> None:
        request.refuse(self.noun, "model", "options", "key")
        require("A model of transformers", "transformers")
        self.name, self._request = request.name, request
        self._module, config = self._load(), request.config
        own = self._module.config
        names = listed_names(dict(own.id2label))
        self._placeholders = names == tuple(f"LABEL_{index}" for index in range(own.num_labels))
        is_multi_label = config.get("problem_type") == "multi_label_classification"
        self.said = replace(
            self._processor_facts(),
            classes=names if names and names[1:] else None,
            task=MULTI_LABEL.name if is_multi_label and own.num_labels > 1 else None,
            channels=getattr(own, "num_channels", None),
        )

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        if self._placeholders and tuple(classes) == self.said.classes:
            log.warning("The model calls its classes LABEL_0 and so on. Name them with `classes`.")
        with quiet_transformers():
            return convert(_Logits(self._module), preprocessing)

    def _load(self) -> Any:
        where = self._request.network
        try:
            with quiet_transformers() as library:
                module, report = library.AutoModelForImageClassification.from_pretrained(
                    self._request.folder,
                    output_loading_info=True,
                    attn_implementation="eager",
                    **_LOCAL,
                )
        except Exception as error:  # of JSON, safetensors, torch and its own
            raise ExportError(
                f"transformers can't load {where} as an image classifier ({first_line(error)}). "
                "Check that the folder is whole. A model with code of its own is never run: load "
                "it yourself, and export the module in Python."
            ) from error
        if missing := sorted(x for x in report["missing_keys"] if "num_batches" not in x):
            raise ExportError(
                f"{where} has no weights for {listing(missing, 3)}, so it is not a trained "
                "classifier. Fine-tune it first."
            )
        if unused := sorted(report["unexpected_keys"]):
            log.warning("Dropping %s, which its classifier doesn't use.", listing(unused, 5))
        return module

    def _processor_facts(self) -> Facts:
        """Each family reads the same keys in a way of its own, so the processor itself is asked."""
        if not (file := self._request.folder / _PROCESSOR).is_file():
            log.info("%s has no %s.", self._request.network, _PROCESSOR)
            return Facts()
        try:
            with quiet_transformers() as library:
                processor = library.AutoImageProcessor.from_pretrained(file.parent, **_LOCAL)

                def process(image: Image.Image) -> Any:
                    return np.asarray(processor(image, return_tensors="pt")["pixel_values"][0])

                return probe(process)
        except Exception as error:
            log.warning(
                "%s is left aside, since it can't be followed (%s).", file, first_line(error)
            )
            return Facts()


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.model(pixel_values=x, return_dict=True).logits
        return logits
