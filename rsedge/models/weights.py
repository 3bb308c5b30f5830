"""Starting weights, from the Hugging Face hub or from a file."""

import re
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import Any

import huggingface_hub as hub
import safetensors.torch
import timm
from torch import Tensor, nn

from rsedge.models.spec import ModelSpec
from rsedge_export.model_files.budgets import check_safetensors, is_safetensors
from rsedge_export.model_files.pickles import fields_of, read_pickled
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import first_line, join_names
from rsedge_runtime.progress import hub_progress
from rsedge_runtime.redaction import redact_causes

_HUB_PATIENCE_SECONDS = 10.0
_HUB_FILE = "model.safetensors"

_NESTING = ("state_dict", "model_state_dict", "model_state", "model", "net", "module")
_WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+|(?<=\.)_orig_mod\.")  # of DDP and torch.compile


def require_file(path: Path) -> None:
    if not path.is_file():
        raise RsedgeError(f"There is no weights file {path}. Check the path.")


def read_file(path: Path) -> dict[str, Tensor]:
    """A state dict as people save it, without running pickled code."""
    require_file(path)
    remedy = "Give a .safetensors file, or one from torch.save(model.state_dict(), ...)."
    try:
        if is_safetensors(path):
            check_safetensors(path)
            state = safetensors.torch.load_file(path)
        else:
            state = read_pickled(path)
    except safetensors.SafetensorError as error:
        raise RsedgeError(f"{path} is damaged ({first_line(error)}). {remedy}") from error
    for _ in _NESTING:
        inner = (fields_of(state).get(key) for key in _NESTING)
        state = next((each for each in inner if isinstance(each, dict)), state)
    found = {str(key): x for key, x in fields_of(state).items() if isinstance(x, Tensor)}
    if not found:
        raise RsedgeError(f"{path} is not a plain state dict: it holds more than tensors. {remedy}")
    return {_WRAPPERS.sub("", key): tensor for key, tensor in found.items()}


def download(spec: ModelSpec, options: dict[str, Any]) -> dict[str, Tensor]:
    """The backbone's ImageNet weights, from the cache or the hub, for the size in `options`."""
    assert spec.backbone is not None
    alternatives = (
        f"Pass `weights=FILE` with a state dict of timm's {spec.backbone}, "
        'or `weights="none"` to train from random weights, which is far less accurate.'
    )
    config = timm.get_pretrained_cfg(spec.backbone)
    if config is None or not config.hf_hub_id:
        raise RsedgeError(f"timm has no ImageNet weights for {spec.backbone}. {alternatives}")
    cached = hub.try_to_load_from_cache(config.hf_hub_id, _HUB_FILE)
    try:
        if not isinstance(cached, str):
            probe_hub(config.hf_hub_id, _HUB_FILE)
        # With the file named, timm doesn't go online to ask whether it is still current.
        # Some releases would take a ViT's file for one of its first authors' .npz.
        overlay = {"file": cached, "custom_load": False} if isinstance(cached, str) else None
        size = {"img_size": options["img_size"]} if "img_size" in options else {}
        with hub_progress():
            backbone = timm.create_model(
                spec.backbone, pretrained=True, pretrained_cfg_overlay=overlay, **size
            )
    except Exception as error:  # the hub's client changes its error types between releases
        redact_causes(error)
        if isinstance(cached, str):
            raise RsedgeError(
                f"The downloaded weights {Path(cached).resolve()} can't be read "
                f"({first_line(error)}). Delete that file, and they are fetched again."
            ) from error
        raise RsedgeError(
            f"The ImageNet weights {config.hf_hub_id} can't be fetched from the Hugging Face hub "
            f"({first_line(error)}). {alternatives}"
        ) from error
    return dict(backbone.state_dict())


def apply(network: nn.Module, spec: ModelSpec, state: dict[str, Tensor], source: str) -> None:
    """Load all that `state` has for the network but its classifier. The backbone must be whole."""
    found = {}
    unfit = []
    for key, own in network.state_dict().items():
        if spec.in_classifier(key) or key.endswith("num_batches_tracked"):
            continue
        tensor = state.get(key, state.get(key.removeprefix("trunk.")))
        if tensor is not None and tensor.ndim == own.ndim == 4 and tensor.shape[1] == 3:
            tensor = _spread_over_bands(tensor, own.shape[1])
        if tensor is not None and tensor.shape == own.shape:
            found[key] = tensor
        elif not spec.in_head(key):
            unfit.append(key.removeprefix("trunk."))
    if unfit:
        raise RsedgeError(
            f"{source} doesn't fit {spec.name}: {len(unfit)} tensors are missing or of another "
            f"shape ({join_names(unfit, 3)}). Give weights of {spec.backbone or spec.name}, "
            "or choose the `model` that they belong to."
        )
    network.load_state_dict(found, strict=False)


def _spread_over_bands(filters: Tensor, bands: int) -> Tensor:
    """A first convolution's RGB filters for another number of bands, with as strong a response."""
    adapted: Tensor = filters if bands == 3 else timm.models.adapt_input_conv(bands, filters)
    return adapted


def probe_hub(repository: str, file: str) -> None:
    """Raise soon if the hub doesn't answer: a download retries for minutes."""
    answer: Future[object] = Future()

    def ask() -> None:
        try:
            url = hub.hf_hub_url(repository, file)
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
