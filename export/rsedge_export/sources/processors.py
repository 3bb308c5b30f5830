"""The image processor in a folder of transformers or Optimum: followed, or else asked about."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from rsedge_export.description.classes import read_json
from rsedge_export.description.guesses import input_arguments
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.description.probing import probe
from rsedge_export.errors import ExportError
from rsedge_export.sources.hub import PROCESSORS
from rsedge_export.sources.limits import check_settings
from rsedge_runtime.errors import first_line
from rsedge_runtime.extras import require
from rsedge_runtime.progress import quiet_transformers

LOCAL = {"trust_remote_code": False, "local_files_only": True}


class Processor:
    """Each family reads the same keys in a way of its own, so the processor itself is run."""

    def __init__(self, folder: Path) -> None:
        self.config = ModelConfig()
        self._question = ""
        if not (files := [folder / x for x in PROCESSORS if (folder / x).is_file()]):
            return
        for file in files:
            check_settings(read_json(file), file)
        try:
            nearest, is_same = _probed(folder)
        except Exception as error:  # it runs the library's code on the file's values
            self._question = (
                f"{files[0]} can't be followed ({first_line(error)}). Say what it does with "
                "`image_size`, `mean` and `std`, and with `crop`, or `crop=False` if it stretches "
                "the whole image."
            )
            return
        if is_same:
            self.config = nearest
        else:
            self._question = (
                f"{files[0]} prepares images in a way that rsedge lacks, so the answers would "
                "differ from its own. To take the nearest way all the same, add:\n"
                f"  {input_arguments(nearest)}"
            )

    def require_answer(self, overrides: ModelConfig) -> None:
        """If it can't be followed, the user must say how images are both scaled and framed."""
        if self._question and (overrides.crop is None or not (overrides.mean or overrides.scale)):
            raise ExportError(self._question)


def _probed(folder: Path) -> tuple[ModelConfig, bool]:
    require("An image processor", "transformers")
    with quiet_transformers() as library:
        processor = library.AutoImageProcessor.from_pretrained(folder, **LOCAL)

        def process(image: Image.Image) -> Any:
            return np.asarray(processor(image, return_tensors="pt")["pixel_values"][0])

        return probe(process)
