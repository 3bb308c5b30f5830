"""The contract of a model source: recognising one kind of model, and reading all that it says."""

import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from onnx import ModelProto
from torch import nn

from rsedge_export.checks.diagnosis import Variants
from rsedge_export.description.classes import read_json
from rsedge_export.description.guesses import Guess
from rsedge_export.description.model_config import ModelConfig
from rsedge_export.errors import ExportError
from rsedge_export.sources import hub
from rsedge_export.sources.checkpoints.weights import read_checkpoint
from rsedge_runtime import Preprocessing, RsedgeError, arguments
from rsedge_runtime.bundle import Logits
from rsedge_runtime.imagery.preprocessing import Pixels

NetworkArgument = nn.Module | str | os.PathLike[str]


@dataclass(frozen=True)
class ModelRequest:
    """What the user has pointed at. Each look into it is made once, whichever kinds ask."""

    network: NetworkArgument
    model: str | Callable[..., nn.Module] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    key: str | None = None
    head: str | None = None

    @cached_property
    def path(self) -> Path:
        """The file or folder. A model on the hub is fetched first."""
        if not isinstance(self.network, (str, os.PathLike)):
            raise ExportError(
                f"A {type(self.network).__name__} is not a network. Pass a torch.nn.Module with "
                "its weights loaded, or the path of a model."
            )
        if hub.is_name(name := Path(self.network).as_posix()) and not Path(name).exists():
            return hub.fetch(name)
        if not (path := arguments.path("network", self.network)).exists():
            raise ExportError(
                f"There is no file {path}. Check the path; for a model on the Hugging Face hub, "
                "write hf:OWNER/NAME."
            )
        return path

    @property
    def folder(self) -> Path:
        return self.path if self.path.is_dir() else self.path.parent

    @property
    def name(self) -> str:
        return hub.repository(self.network) or Path(os.path.normpath(self.path.absolute())).stem

    @cached_property
    def config(self) -> dict[str, Any]:
        """The config.json of a hub folder, which may be given by its weights. Else it is empty."""
        is_meant = self.path.is_dir() or (self.path.name in hub.WEIGHTS and self.model is None)
        file = self.folder / hub.CONFIG
        found = read_json(file) if is_meant and file.is_file() else None
        return found if isinstance(found, dict) else {}

    @cached_property
    def members(self) -> list[str]:
        """Of a zip archive, without the folder that holds them all."""
        unreadable = OSError, zipfile.BadZipFile, ValueError, NotImplementedError
        with suppress(*unreadable), zipfile.ZipFile(self.path) as archive:
            return [name.split("/", 1)[-1] for name in archive.namelist()]
        return []

    @cached_property
    def checkpoint(self) -> object:
        """All that `torch.save` or safetensors stored."""
        return read_checkpoint(self.path) if self.path.is_file() else None

    def refuse(self, noun: str, *names: str) -> None:
        """Raise if arguments were given that mean nothing for this kind."""
        if given := [f"`{name}`" for name in names if getattr(self, name)]:
            raise ExportError(f"That is {noun}, which holds its network. Leave out {given[0]}.")


@dataclass(frozen=True)
class Network:
    graph: ModelProto  # in FP32, from prepared pixels to logits
    logits: Callable[[Pixels], Logits]  # the source's own answers, as exits x images x classes
    activation: str | None = None  # the ONNX operator that it ended in, which is taken off
    guesses: tuple[Guess, ...] = ()  # that were made to build it
    variants: Variants = field(default_factory=Variants)


class Source(ABC):
    noun: ClassVar[str]
    name: str
    metadata: ModelConfig = ModelConfig()  # by the model itself
    defaults: ModelConfig = ModelConfig()  # for its kind of network, and so only a guess
    is_preset_named: bool = False  # the user has named `defaults`, which then is no guess

    @classmethod
    @abstractmethod
    def recognises(cls, request: ModelRequest) -> bool: ...

    @abstractmethod
    def __init__(self, request: ModelRequest) -> None: ...

    @abstractmethod
    def network(self, preprocessing: Preprocessing, classes: Sequence[str]) -> Network: ...

    def adapt_overrides(self, overrides: ModelConfig) -> ModelConfig:
        """The user's word, as it applies to this model."""
        return overrides


@contextmanager
def stated_in(place: object) -> Iterator[None]:
    """Blame a wrong value on the file that states it, and not on the user's arguments."""
    try:
        yield
    except ExportError:
        raise
    except (RsedgeError, TypeError, ValueError, KeyError, IndexError, ArithmeticError) as error:
        cause = str(error).replace("`", "").partition(". ")[0]
        raise ExportError(
            f"{place} describes its model in a way that can't be read ({cause}). Correct that, or "
            "give the model without it."
        ) from error
