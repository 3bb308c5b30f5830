"""A frozen foundation model, such as DINOv2, which knows no classes but describes any image."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import huggingface_hub as hub
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from rsedge.evaluation import best_device
from rsedge.models.weights import probe_hub
from rsedge.training.distillation.naming import CONFIG, HUB
from rsedge_runtime import Preprocessing, RsedgeError
from rsedge_runtime.errors import first_line
from rsedge_runtime.extras import require
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.parallel import batched
from rsedge_runtime.progress import log, quiet_transformers, track

_SIZE = 168  # half the work of 224 px, for a model that takes any size
_BATCH = 8


class Foundation:
    def __init__(self, name: str, student: Preprocessing) -> None:
        require("A foundation model as teacher", "transformers")
        self._name = name.removeprefix(HUB)
        if student.bands is not None:
            raise RsedgeError(
                f"The teacher {self._name} takes 8-bit RGB pictures, and this run {student.bands}. "
                "Leave out `teacher`, or give a run that was trained on the same bands."
            )
        try:
            self._load(name.startswith(HUB))
        except RsedgeError:
            raise
        except Exception as error:  # of JSON, safetensors, torch and transformers
            raise RsedgeError(
                f"The teacher {self._name} can't describe images ({first_line(error)}). Give a "
                "vision model of transformers or timm, such as facebook/dinov2-small. A model with "
                "code of its own is never run."
            ) from error

    def features(self, pixels: Iterable[Pixels], count: int, views: int) -> NDArray[np.float32]:
        """Images x views x features. The views are quarter turns, every other one mirrored."""
        each = (_view(image, view) for image in pixels for view in range(views))
        batches = batched(track(each, "Asking the teacher", count * views), _BATCH)
        found = [self._describe(torch.from_numpy(np.stack(batch))) for batch in batches]
        return np.concatenate(found).reshape(count, views, -1)

    def _load(self, is_on_hub: bool) -> None:
        options = {"trust_remote_code": False, "local_files_only": not is_on_hub or self._is_here()}
        if not options["local_files_only"]:
            log.info("Fetching %s from the Hugging Face hub.", self._name)
        with quiet_transformers() as library:
            model, report = library.AutoModel.from_pretrained(
                self._name, output_loading_info=True, **options
            )
            processor = library.AutoImageProcessor.from_pretrained(self._name, **options)
        if missing := [
            x for x in report["missing_keys"] if "pooler" not in x and "batches" not in x
        ]:
            raise ValueError(f"it has no weights for {min(missing)}")
        self._model = getattr(model, "vision_model", model).float().eval().to(best_device())
        stated: dict[str, Any] = getattr(processor, "data_config", None) or {
            "mean": processor.image_mean,
            "std": processor.image_std,
        }
        self._mean, self._std = (
            255 * torch.tensor(stated[key], device=best_device()).view(-1, 1, 1)
            for key in ("mean", "std")
        )
        blank = torch.zeros(1, 32, 32, 3)
        self._size = _SIZE
        try:
            self._describe(blank)
        except (AssertionError, RuntimeError, ValueError):  # it takes its own size only
            self._size = stated.get("input_size", [0])[-1] or self._model.config.image_size
            self._describe(blank)
        log.debug("Teacher: %s, frozen, at %d px.", self._name, self._size)

    def _is_here(self) -> bool:
        """Whether the hub's cache has all of it. If not, the hub must answer."""
        config = hub.try_to_load_from_cache(self._name, CONFIG)
        try:
            probe_hub(self._name, CONFIG)
        except Exception as error:  # the hub's client changes its error types between releases
            if isinstance(config, str) and Path(config).is_file():
                return True
            raise RsedgeError(
                f"The teacher {self._name} is no run or folder here, and can't be fetched from the "
                f"Hugging Face hub ({first_line(error)}). Check the name and the connection, or "
                "download its folder elsewhere and give that."
            ) from error
        return False

    @torch.no_grad()
    def _describe(self, images: Tensor) -> NDArray[np.float32]:
        planes = images.to(self._mean.device).permute(0, 3, 1, 2).float()
        planes = functional.interpolate(planes, self._size, mode="bicubic", antialias=True)
        found = self._model(pixel_values=(planes - self._mean) / self._std).last_hidden_state
        if found.ndim == 4:
            return np.asarray(found.mean((2, 3)).cpu())
        return np.asarray(torch.cat([found[:, 0], found[:, 1:].mean(1)], 1).cpu())


def _view(image: Pixels, view: int) -> Pixels:
    turned = np.rot90(image, view)
    return turned[:, ::-1] if view % 2 else turned
