"""The kinds of model that export starts from. A new kind is one file, and one entry here."""

from rsedge_export.errors import ExportError
from rsedge_export.sources.base import ModelRequest, Source
from rsedge_export.sources.checkpoints.lightning import LightningCheckpoint
from rsedge_export.sources.checkpoints.state_dict import StateDict
from rsedge_export.sources.checkpoints.timm import TimmCheckpoint, TimmFolder
from rsedge_export.sources.checkpoints.torchvision import TorchvisionCheckpoint
from rsedge_export.sources.onnx_file import OnnxFile
from rsedge_export.sources.optimum import OptimumFolder
from rsedge_export.sources.pytorch.module import Module
from rsedge_export.sources.pytorch.pt2 import ExportedProgram
from rsedge_export.sources.pytorch.torchscript import TorchScript
from rsedge_export.sources.transformers import TransformersFolder
from rsedge_runtime.progress import log

# In the order in which they are asked, the more particular first.
KINDS: tuple[type[Source], ...] = (
    Module,
    OptimumFolder,
    TimmFolder,
    TransformersFolder,
    OnnxFile,
    TorchScript,
    ExportedProgram,
    LightningCheckpoint,
    TorchvisionCheckpoint,
    TimmCheckpoint,
    StateDict,
)


def open_source(request: ModelRequest) -> Source:
    for kind in KINDS:
        if kind.recognises(request):
            log.debug("Source: %s.", kind.noun)
            if not issubclass(kind, StateDict):
                request.refuse(kind.noun, "head")
            return kind(request)
    raise ExportError(
        f"{request.path} is a folder with no checkpoint of rsedge, and no config.json of timm or "
        "transformers. Give the model's own file."
    )
