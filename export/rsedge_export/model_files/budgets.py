"""The memory that a model's file may claim. A few bytes of it can ask for any amount."""

import pickletools
import zipfile
from contextlib import AbstractContextManager
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, cast

import torch
from torch.overrides import TorchFunctionMode

from rsedge_runtime.errors import RsedgeError

MOST_FILE_BYTES = 16 * 10**9
MOST_PICKLE_STEPS = 2 * 10**6  # a tensor takes about 25
MOST_TENSORS = 50_000
MOST_HEADER_BYTES = 16 * 10**6

# FP16 weights are built in FP32, and libraries build layers that they then replace.
_GROWTH = 4
_SPARE_BYTES = 128 * 10**6
_FACTORIES = [
    getattr(torch, name)
    for name in ("arange", "empty", "eye", "full", "linspace", "ones", "rand", "randn", "zeros")
]


class OverLimitError(RsedgeError):
    """A model's file asks for more than is allowed."""


class Budget:
    """That of the file `name`, which has `size` bytes."""

    def __init__(self, name: object, size: int) -> None:
        self.name = name
        self.size = size
        self.most = _GROWTH * size + _SPARE_BYTES
        self.check_count(size, MOST_FILE_BYTES, "bytes")

    @classmethod
    def of(cls, path: Path) -> "Budget":
        return cls(path, path.stat().st_size)

    def check(self, asked: int, what: str = "its contents") -> None:
        if asked > self.most:
            raise OverLimitError(
                f"{self.name} needs at least {asked // 10**6:,} MB for {what}, over the limit of "
                f"{self.most // 10**6:,} MB for a file of {self.size:,} bytes. Check that it is "
                "the right file, or save the weights again with torch.save or safetensors."
            )

    def check_count(self, count: int, most: int, unit: str) -> None:
        if count > most:
            raise OverLimitError(
                f"{self.name} is over the limit of {most:,} {unit}. Save the network's weights "
                "alone, with torch.save(model.state_dict(), ...)."
            )

    def check_zip(self, archive: zipfile.ZipFile) -> None:
        members = archive.infolist()
        self.check_count(len(members), MOST_TENSORS, "tensors")
        self.check(sum(member.file_size for member in members))

    def check_pickle(self, file: IO[bytes]) -> None:
        """Go through one pickle, and build nothing. Raises ValueError if it is malformed."""

        def read(count: int) -> bytes:
            self.check(count)
            return file.read(count)

        checked = cast("IO[bytes]", SimpleNamespace(read=read, readline=file.readline))
        for steps, (opcode, argument, _) in enumerate(pickletools.genops(checked), 1):
            if opcode.name == "FRAME":
                self.check(argument or 0)
            elif opcode.name == "LONG_BINPUT":  # TorchScript's reader makes a table that long
                steps = max(steps, argument or 0)
            self.check_count(steps, MOST_PICKLE_STEPS, "pickle opcodes")

    def building(self, network: str) -> AbstractContextManager[object]:
        """Within it, a network that is far larger than its weights is refused unbuilt."""
        return _CountingTensors(self, network)


class _CountingTensors(TorchFunctionMode):
    def __init__(self, budget: Budget, network: str) -> None:
        super().__init__()
        self._budget = budget
        self._network = network
        self._tensors = 0
        self._bytes = 0

    def __torch_function__(
        self, function: Any, _types: Any, arguments: Any = (), named: Any = None
    ) -> Any:
        named = named or {}
        if function in _FACTORIES:
            self._tensors += 1
            self._bytes += function(*arguments, **named | {"device": "meta"}).nbytes
            self._budget.check_count(self._tensors, MOST_TENSORS, "tensors")
            self._budget.check(self._bytes, f"the network {self._network}")
        return function(*arguments, **named)


def is_safetensors(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9)[8:] == b"{" or path.suffix.lower() == ".safetensors"


def check_safetensors(path: Path) -> None:
    """Its tensors can be no larger than the file, which the library checks."""
    budget = Budget.of(path)
    with path.open("rb") as file:
        header = int.from_bytes(file.read(8), "little")
    if header < budget.size:  # else it is no such file, as the library will say
        budget.check_count(header, MOST_HEADER_BYTES, "bytes for its header")
