"""Models on the Hugging Face hub, by their names: hf:OWNER/NAME, or hf:OWNER/NAME@REVISION."""

import re
from pathlib import Path
from typing import Any

import huggingface_hub as client

from rsedge_export.description.classes import read_json
from rsedge_export.errors import ExportError
from rsedge_runtime.errors import first_line
from rsedge_runtime.progress import hub_progress, log
from rsedge_runtime.redaction import redact_causes

CONFIG = "config.json"
WEIGHTS = ("model.safetensors", "pytorch_model.bin")
SHARDS = "model.safetensors.index.json"
PROCESSORS = ("preprocessor_config.json", "processor_config.json")
GRAPH = "model.onnx"  # Optimum's file
GRAPHS = "onnx"  # the folder that it may lie in

_NAME = re.compile(r"hf(?:[-_]hub)?:/*([^@]*)(?:@(.+))?")


def is_name(text: str) -> bool:
    return repository(text) is not None


def repository(network: object) -> str | None:
    return found[1] if (found := _NAME.fullmatch(str(network))) else None


def fetch(name: str) -> Path:
    """The folder in the hub's cache, with the configuration and one form of the weights."""
    found = _NAME.fullmatch(name)
    assert found is not None

    def get(file: str) -> Path | None:
        try:
            return Path(client.hf_hub_download(found[1], file, revision=found[2]))
        except client.errors.EntryNotFoundError as error:
            if file == CONFIG:
                raise
            log.debug("%s has no %s (%s).", name, file, first_line(error))
            return None

    log.info("Fetching %s from the Hugging Face hub.", found[1])
    try:
        with hub_progress():
            config = get(CONFIG)
            assert config is not None
            if "architecture" not in _mapping(config):  # timm's has the preprocessing in it
                next(filter(None, map(get, PROCESSORS)), None)
            forms = WEIGHTS[0], SHARDS, WEIGHTS[1], GRAPH, f"{GRAPHS}/{GRAPH}"
            form, weights = next(((x, file) for x in forms if (file := get(x))), ("", config))
            if form == SHARDS:
                for shard in set(dict(_mapping(weights)["weight_map"]).values()):
                    get(shard)
            elif form.endswith(GRAPH):
                get(f"{form}_data")
    except Exception as error:  # the hub's client changes its error types between releases
        redact_causes(error)
        raise ExportError(
            f"{found[1]} can't be fetched from the Hugging Face hub ({first_line(error)}). Check "
            "the name and the connection, or download its folder elsewhere and give that."
        ) from error
    return config.parent


def _mapping(path: Path) -> dict[str, Any]:
    return found if isinstance(found := read_json(path), dict) else {}
