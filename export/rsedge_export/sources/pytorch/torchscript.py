"""TorchScript archives, traced or scripted."""

import io
import json
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import onnx
import torch

from rsedge_export.description.metadata import MOST_VALUE_CHARACTERS, read_metadata
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.graph.editing import OPSET
from rsedge_export.graph.foreign import ForeignGraph
from rsedge_export.model_files.budgets import Budget, OverLimitError
from rsedge_export.sources.base import ModelRequest, Network, Source, stated_in
from rsedge_export.sources.onnx_file import convert_graph, input_configs
from rsedge_export.sources.pytorch.module import first_layer_bands, quiet
from rsedge_export.sources.pytorch.programs import check_conversion, example_input, preset_of
from rsedge_runtime import Preprocessing
from rsedge_runtime.errors import first_line

_METADATA = "config.txt"  # where Ultralytics puts it


class TorchScript(Source):
    noun = "TorchScript"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return "constants.pkl" in request.members

    def __init__(self, request: ModelRequest) -> None:
        request.refuse(self.noun, "options")
        self.name = request.name
        self._request = request
        preset, self.is_preset_named = preset_of(request)
        self._is_told = False
        budget = Budget.of(request.path)
        extra = {_METADATA: ""}
        try:
            _check_archive(request.path, budget)
            with quiet():
                loaded = torch.jit.load(request.path, "cpu", extra)  # type: ignore[no-untyped-call]
                state = loaded.state_dict()
                budget.check(4 * sum(x.numel() for x in state.values()), "its tensors")
                self._module = loaded.eval().float()
        except OverLimitError:
            raise
        except Exception as error:
            raise ExportError(
                f"{request.path} is TorchScript that PyTorch can't load ({first_line(error)}). "
                "Copy it again, or export it to ONNX where it was made."
            ) from error
        with stated_in(request.path):
            self.metadata = read_metadata(_entries(extra[_METADATA]), request.path)
        self.defaults = replace(preset, channels=first_layer_bands(state))

    def adapt_overrides(self, overrides: ModelConfig) -> ModelConfig:
        self._is_told = bool(overrides.mean or overrides.scale or self.metadata.mean)
        return overrides

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        height, width, bands = preprocessing.shape
        example = example_input((1, bands, height, width))
        path = self._request.path
        try:
            with quiet():
                torch.onnx.export(
                    self._module,
                    (example,),
                    file := io.BytesIO(),  # type: ignore[arg-type]
                    input_names=["x"],
                    dynamic_axes={"x": {0: "batch"}},
                    opset_version=OPSET,
                    dynamo=False,
                )
            model = onnx.load_from_string(file.getvalue())
            check_conversion(self._module, model, example)
        except Exception as error:  # it runs the file's own operations
            raise ExportError(
                f"{path} is TorchScript that can't be written as ONNX for {bands} bands of "
                f"{height} x {width} ({first_line(error)}). Check `image_size`, or give the "
                "network's state dict with `model`."
            ) from error
        graph = ForeignGraph(model, str(path))
        if not self._is_told and input_configs(graph)[1].mean is None:
            raise ExportError(
                f"{path} scales its input by itself, so no normalisation can be assumed. "
                "Add `scale=1` if it takes 0 to 1, or `scale=255` if it takes 0 to 255."
            )
        return convert_graph(graph, preprocessing, len(classes), self._request.key)


def _check_archive(path: Path, budget: Budget) -> None:
    with zipfile.ZipFile(path) as archive:
        budget.check_zip(archive)
        for name in (name for name in archive.namelist() if name.lower().endswith(".pkl")):
            budget.check_pickle(io.BytesIO(archive.read(name)))


def _entries(text: str | bytes) -> dict[str, str]:
    """As ONNX would hold them. Other programs use that file for other things."""
    try:
        found = json.loads(text) if len(text) <= MOST_VALUE_CHARACTERS else None
    except (RecursionError, ValueError):
        return {}
    return {key: str(value) for key, value in found.items()} if isinstance(found, dict) else {}
