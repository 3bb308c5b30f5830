"""An ONNX file with the configuration of transformers or timm beside it, as Optimum writes it."""

from pathlib import Path
from typing import Any

from rsedge_export.description.classes import read_json
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.sources import hub
from rsedge_export.sources.base import ModelRequest, stated_in
from rsedge_export.sources.checkpoints.timm import timm_facts
from rsedge_export.sources.onnx_file import OnnxFile
from rsedge_export.sources.processors import Processor
from rsedge_export.sources.transformers import config_facts
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log


class OptimumFolder(OnnxFile):
    noun = "an ONNX file with a hub's configuration"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        if request.path.is_dir():
            has_weights = any((request.path / x).is_file() for x in (*hub.WEIGHTS, hub.SHARDS))
            return not has_weights and bool(_graphs(request.path)) and _describes(request.path)
        return super().recognises(request) and _describes(_root(request.path))

    def __init__(self, request: ModelRequest) -> None:
        super().__init__(request)
        folder = _root(request.path)
        config = _config(folder)
        self._processor = Processor(folder)
        log.info("Reading the classes and the preprocessing from the JSON files in %s.", folder)
        with stated_in(folder / hub.CONFIG):
            stated = timm_facts(config) if "architecture" in config else config_facts(config)
        self.metadata = self.metadata.over(self._processor.config).over(stated)

    def adapt_overrides(self, overrides: ModelConfig) -> ModelConfig:
        self._processor.require_answer(overrides)
        return super().adapt_overrides(overrides)

    def _file(self, request: ModelRequest) -> Path:
        if not request.path.is_dir():
            return request.path
        graphs = _graphs(request.path)
        if plain := [file for file in graphs if file.name == hub.GRAPH]:
            return plain[0]
        if graphs[1:]:
            raise ExportError(f"{request.path} has several graphs. Give one: {join_names(graphs)}.")
        return graphs[0]


def _root(path: Path) -> Path:
    """On the hub, the graphs lie in a folder below the configuration."""
    if path.is_dir():
        return path
    folder = path.absolute().parent
    return folder.parent if folder.name == hub.GRAPHS and not _describes(folder) else folder


def _graphs(folder: Path) -> list[Path]:
    return [*sorted(folder.glob("*.onnx")), *sorted(folder.glob(f"{hub.GRAPHS}/*.onnx"))]


def _describes(folder: Path) -> bool:
    return bool(_config(folder)) or (folder / hub.PROCESSORS[0]).is_file()


def _config(folder: Path) -> dict[str, Any]:
    """Empty if the file of that name is some other program's."""
    try:
        found = read_json(file) if (file := folder / hub.CONFIG).is_file() else None
    except RsedgeError:
        return {}
    if not isinstance(found, dict):
        return {}
    is_timms = "architecture" in found and "pretrained_cfg" in found
    return found if is_timms or "model_type" in found else {}
