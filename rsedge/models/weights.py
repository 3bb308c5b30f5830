"""Starting weights, from the Hugging Face hub or from a file."""

import pickle
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import Any

import huggingface_hub as hub
import timm
from torch import Tensor, nn

from rsedge.models.spec import ModelSpec
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line, listing

_HUB_PATIENCE_SECONDS = 10.0
_HUB_FILE = "model.safetensors"


def read_file(path: Path) -> dict[str, Tensor]:
    """A state dict from a safetensors or PyTorch file, without running pickled code."""
    if not path.is_file():
        raise RsedgeError(f"There is no weights file {path}. Check the path after --weights.")
    try:
        state = timm.models.load_state_dict(str(path))
    except Exception as error:  # each reader has errors of its own
        unsafe = isinstance(error.__cause__ or error, pickle.UnpicklingError)
        raise RsedgeError(
            f"{path} is damaged or not a plain state dict "
            f"({'it holds more than tensors' if unsafe else first_line(error)}). "
            "Give a .safetensors file, or one from torch.save(model.state_dict(), ...)."
        ) from error
    return {key: value for key, value in state.items() if isinstance(value, Tensor)}


def download(spec: ModelSpec, options: dict[str, Any]) -> dict[str, Tensor]:
    """The backbone's ImageNet weights, from the cache or the hub."""
    alternatives = (
        f"Pass --weights FILE with a state dict of timm's {spec.backbone}, "
        "or --weights none to train from random weights, which is far less accurate."
    )
    config = timm.get_pretrained_cfg(spec.backbone)
    if config is None or not config.hf_hub_id:
        raise RsedgeError(f"timm has no ImageNet weights for {spec.backbone}. {alternatives}")
    try:
        cached = hub.try_to_load_from_cache(config.hf_hub_id, _HUB_FILE)
        if not isinstance(cached, str):
            _probe_hub(config.hf_hub_id)
        # With the file named, timm doesn't go online to ask whether it is still current.
        overlay = {"file": cached} if isinstance(cached, str) else None
        backbone = timm.create_model(
            spec.backbone, pretrained=True, pretrained_cfg_overlay=overlay, **options
        )
    except Exception as error:  # the hub's client changes its error types between releases
        raise RsedgeError(
            f"The ImageNet weights {config.hf_hub_id} can't be fetched from the Hugging Face hub "
            f"({first_line(error)}). {alternatives}"
        ) from error
    return dict(backbone.state_dict())


def apply(network: nn.Module, spec: ModelSpec, state: dict[str, Tensor], source: str) -> None:
    """Load all that `state` has for the network but its classifier. The backbone must be whole."""
    found, unfit = {}, []
    for key, own in network.state_dict().items():
        if spec.in_classifier(key) or key.endswith("num_batches_tracked"):
            continue
        tensor = state.get(key, state.get(key.removeprefix("trunk.")))
        if tensor is not None and tensor.shape == own.shape:
            found[key] = tensor
        elif not spec.in_head(key):
            unfit.append(key.removeprefix("trunk."))
    if unfit:
        raise RsedgeError(
            f"{source} doesn't fit {spec.name}: {len(unfit)} tensors are missing or of another "
            f"shape ({listing(unfit, 3)}). Give weights of timm's {spec.backbone}, "
            "or choose the --model that they belong to."
        )
    network.load_state_dict(found, strict=False)


def _probe_hub(repository: str) -> None:
    """Raise soon if the hub doesn't answer: a download retries for minutes."""
    answer: Future[object] = Future()

    def ask() -> None:
        try:
            url = hub.hf_hub_url(repository, _HUB_FILE)
            answer.set_result(hub.get_hf_file_metadata(url, timeout=_HUB_PATIENCE_SECONDS))
        except hub.errors.EntryNotFoundError:  # it answers, and timm knows the file's other names
            answer.set_result(None)
        except Exception as error:
            answer.set_exception(error)

    # In a thread, because the client's time-out doesn't cover name resolution.
    thread = Thread(target=ask, daemon=True)
    thread.start()
    thread.join(_HUB_PATIENCE_SECONDS)
    if not answer.done():
        raise TimeoutError(f"no answer in {_HUB_PATIENCE_SECONDS:g} seconds")
    answer.result()
