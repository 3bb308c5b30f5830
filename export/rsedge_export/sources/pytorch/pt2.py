"""The .pt2 archives of `torch.export`."""

import io
import json
import math
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from rsedge_export.description.inputs import check_input_size
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.graph.foreign import ForeignGraph
from rsedge_export.model_files.budgets import Budget
from rsedge_export.model_files.pickles import load_pickled
from rsedge_export.sources.base import ModelRequest, Network, Source
from rsedge_export.sources.onnx_file import convert_graph, for_bytes, input_configs
from rsedge_export.sources.pytorch.module import quiet, written_as_onnx
from rsedge_export.sources.pytorch.programs import check_conversion, example_input, preset_of
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.errors import first_line

_MARKS = {"archive_format", "serialized_exported_program.json"}
_MOST_JSON_BYTES = 32 * 10**6
# PyTorch evaluates a size's formula as Python. This has no attribute, subscript or free text.
_FORMULA = re.compile(
    r"(?:[A-Z][A-Za-z]*\(|'[a-z]+\d+'|[a-z]+=(?:True|False)|[a-z]\d+|[\d\s,()+*/-])*"
)


class ExportedProgram(Source):
    noun = "a .pt2 archive"

    @classmethod
    def recognises(cls, request: ModelRequest) -> bool:
        return not _MARKS.isdisjoint(request.members)

    def __init__(self, request: ModelRequest) -> None:
        request.refuse(self.noun, "options")
        self.name = request.name
        self._key = request.key
        path = request.path
        try:
            with quiet():
                program = torch.export.load(_without_code(path))
                example = next(x.meta["val"] for x in program.graph.nodes if _is_input(program, x))
                shape = [size if type(size) is int else size.node.hint for size in example.shape]
                check_input_size(tuple(shape[1:]))
                Budget.of(path).check(math.prod(shape), "its example input")
                model = written_as_onnx(program)
            self._graph = ForeignGraph(model, str(path))
            check_conversion(program.module(), model, example_input(shape, example.dtype))
        except RsedgeError:
            raise
        except Exception as error:  # of zip, JSON, torch and its exporter
            raise ExportError(
                f"{path} is a .pt2 archive that can't be converted ({first_line(error)}). Save it "
                "again with this PyTorch, on the CPU, or give its state dict with `model`."
            ) from error
        self.metadata, defaults = input_configs(self._graph)
        preset, self.is_preset_named = preset_of(request)
        self.defaults = preset.over(defaults) if defaults.mean or self.is_preset_named else defaults

    def adapt_overrides(self, overrides: ModelConfig) -> ModelConfig:
        return for_bytes(overrides) if self._graph.takes_bytes else overrides

    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network:
        return convert_graph(self._graph, preprocessing, len(classes), self._key)


def _is_input(program: Any, node: Any) -> bool:
    return node.name in program.graph_signature.user_inputs


def _without_code(path: Path) -> io.BytesIO:
    """A copy for `torch.export.load`, which would unpickle objects and load compiled libraries."""
    copy = io.BytesIO()
    budget = Budget.of(path)
    weights = dict[str, int]()

    def checked(entry: dict[str, Any]) -> dict[str, Any]:
        if entry.get("tensor_meta") and "path_name" in entry:  # with no data, it is made of zeros
            count = math.prod(abs(size["as_int"]) for size in entry["tensor_meta"]["sizes"])
            weights[entry["path_name"]] = max(count, weights.get(entry["path_name"], 0))
        return _checked(entry, path)

    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        budget.check_zip(source)
        for name in source.namelist():
            content = source.read(name)
            lower = name.lower()
            if "aotinductor/" in lower or "_obj_" in lower:
                raise _has_code(path, name)
            if lower.endswith(".json") and "extra/" not in lower:
                budget.check_count(len(content), _MOST_JSON_BYTES, "bytes for its graph")
                found = json.loads(content, object_hook=checked)
                content = json.dumps(found).encode()
            elif lower.endswith(".pt") and content:
                load_pickled(io.BytesIO(content), budget)  # for its limits
                try:
                    torch.load(io.BytesIO(content), "cpu", weights_only=True)
                except Exception as error:
                    raise _has_code(path, name) from error
            target.writestr(name, content)
    budget.check(4 * sum(weights.values()), "its tensors")
    copy.seek(0)
    return copy


def _checked(entry: dict[str, Any], path: Path) -> dict[str, Any]:
    if entry.get("use_pickle"):
        raise _has_code(path, entry.get("path_name"))
    if not _FORMULA.fullmatch(formula := entry.get("expr_str", "")) or "**" in formula:
        raise _has_code(path, "a size's formula")
    return entry | {"guards_code": []} if "guards_code" in entry else entry


def _has_code(path: Path, where: object) -> ExportError:
    return ExportError(
        f"{path} holds pickled objects or code ({where}), which are never run. Save it with "
        "torch.export.save and plain tensors, or give its state dict with `model`."
    )
