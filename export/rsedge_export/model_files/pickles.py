"""Reading what `torch.save` wrote, without running any of it.

No name in the pickle is ever imported: tensors and plain containers are rebuilt, and every other
object stays `Inert`. `torch.load(weights_only=True)` can't take its place, even with stand-ins for
the unknown classes: it refuses pickle protocols 4 and 5, and any subclass of dict beside the
weights, such as a defaultdict of losses. It also has no limit on memory.
"""

import math
import pickle
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import torch

from rsedge_export.model_files.budgets import MOST_PICKLE_STEPS, MOST_TENSORS, Budget
from rsedge_runtime.errors import RsedgeError, first_line

_ZIP = b"PK\x03\x04"
_PICKLE = b"\x80"
_TUPLES = (pickle.TUPLE, pickle.TUPLE1, pickle.TUPLE2, pickle.TUPLE3)
_SAVE = "torch.save(model.state_dict(), ...)"


class Inert:
    """What the pickle says of an object: its class's name, and what it would have been given."""

    kind = ""
    arguments: tuple[Any, ...]
    state: Any
    entries: dict[Any, Any]  # of a mapping
    members: list[Any]  # of a sequence

    def __new__(cls, *arguments: Any, **_named: Any) -> "Inert":
        self = super().__new__(cls)
        self.arguments = arguments
        self.state = None
        self.entries = {}
        self.members = []
        return self

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def __call__(self, *arguments: Any) -> "Inert":
        return Inert(self, *arguments)

    def append(self, value: Any) -> None:
        self.members.append(value)


class _Ordered(dict[Any, Any]):
    """A state dict has attributes as well as items."""

    def __setstate__(self, state: Any) -> None:
        """They hold nothing that is needed, and could hide its methods."""


def fields_of(value: object) -> dict[Any, Any]:
    """A mapping's items, or an object's attributes. Anything else has none."""
    if isinstance(value, Inert):
        return value.entries or fields_of(value.state if isinstance(value.state, dict) else None)
    return value if isinstance(value, dict) else {}


def read_pickled(path: Path) -> Any:
    with path.open("rb") as file:
        return load_pickled(file, Budget.of(path))


def load_pickled(file: IO[bytes], budget: Budget) -> Any:
    class Unpickler(_Unpickler):
        def __init__(self, file: IO[bytes], **options: Any) -> None:
            super().__init__(file, budget, **options)

    inert = SimpleNamespace(
        __name__="inert", Unpickler=Unpickler, load=lambda *x, **k: Unpickler(*x, **k).load()
    )
    try:
        _check_container(file, budget)
        return torch.load(file, "cpu", inert, weights_only=False)
    except RsedgeError:
        raise
    except Exception as error:  # zip, pickle and torch each have errors of their own
        raise RsedgeError(
            f"{budget.name} is damaged or not a PyTorch checkpoint ({first_line(error)}). Copy it "
            f"again, or save it with {_SAVE}."
        ) from error


class _Unpickler(pickle._Unpickler):
    """The one in Python, whose steps can be watched."""

    stack: list[Any]

    def __init__(self, file: IO[bytes], budget: Budget, **options: Any) -> None:
        start = file.tell()
        budget.check_pickle(file)
        file.seek(start)
        super().__init__(file, **options)
        self._budget = budget
        self._storages: set[object] = set()
        self._stored_bytes = self._names = self._copied = 0
        self._tuples: dict[int, tuple[object, int]] = {}  # by id; kept, so that no id is reused
        self._makers: dict[str, Callable[..., Any]] = {
            "collections.OrderedDict": self._ordered,
            "torch._utils._rebuild_tensor": self._tensor,
            "torch._utils._rebuild_tensor_v2": self._tensor,
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            "torch._utils._rebuild_parameter_with_state": lambda tensor, *_: tensor,
        }
        self.dispatch = steps = dict(self.dispatch)  # type: ignore[misc]
        for code in _TUPLES:
            steps[code[0]] = partial(_Unpickler._load_tuple, load=steps[code[0]])
        steps[pickle.BINPERSID[0]] = partial(
            _Unpickler._load_storage, load=steps[pickle.BINPERSID[0]]
        )

    def find_class(self, module: str, name: str) -> Any:
        if (make := self._makers.get(kind := f"{module}.{name}")) is not None:
            return lambda *arguments: make(*arguments)  # a pickle can change what it is handed
        self._names += 1
        self._budget.check_count(self._names, MOST_TENSORS, "classes")
        return type("Inert", (Inert,), {"kind": kind})

    def _ordered(self, items: Any = ()) -> _Ordered:
        self._copied += len(items)
        self._budget.check_count(self._copied, MOST_PICKLE_STEPS, "entries")
        return _Ordered(items)

    def _tensor(self, storage: Any, offset: int, sizes: Any, strides: Any, *_: Any) -> Any:
        """PyTorch would grow the storage to fit, and a stride of 0 repeats a value at will."""
        item = storage.dtype.itemsize
        sizes = tuple(map(int, sizes))
        strides = tuple(map(int, strides))
        self._budget.check(item * math.prod(sizes), "a tensor")
        last = offset + sum((size - 1) * step for size, step in zip(sizes, strides, strict=True))
        if all(sizes) and (needed := item * (last + 1)) > storage._untyped_storage.nbytes():
            self._budget.check(needed, "a tensor")
            raise ValueError("a tensor is larger than its data")
        return torch._utils._rebuild_tensor(storage, offset, sizes, strides)  # type: ignore[no-untyped-call]

    def _load_storage(self, load: Callable[[Any], None]) -> None:
        """In the format before PyTorch 1.6, a storage is allocated before its data is read."""
        if (named := self.stack[-1])[0] == "storage" and named[2] not in self._storages:
            _, kind, key, _, count, *_ = named
            self._storages.add(key)
            self._stored_bytes += getattr(kind, "dtype", torch.uint8).itemsize * abs(count)
            self._budget.check(self._stored_bytes, "its tensors")
        load(self)

    def _load_tuple(self, load: Callable[[Any], None]) -> None:
        """A tuple that holds another twice, sixty times over, would take years to hash."""
        load(self)
        made = self.stack[-1]
        size = sum(self._tuples.get(id(item), (item, 1))[1] for item in made)
        self._budget.check_count(size, MOST_PICKLE_STEPS, "entries")
        self._tuples[id(made)] = made, size + 1


def _check_container(file: IO[bytes], budget: Budget) -> None:
    """Given TorchScript or a tar, `torch.load` would open it in ways of its own."""
    start = file.read(512)
    if start.startswith(_ZIP):
        archive = zipfile.ZipFile(file)
        names = {name.lower().rpartition("/")[2] for name in archive.namelist()}
        if "constants.pkl" in names:
            raise _other_kind(budget.name, "it is TorchScript")
        if "data.pkl" not in names:
            raise _other_kind(budget.name, "it is a zip of other files")
        budget.check_zip(archive)
    elif start.startswith(b"version https://git-lfs"):
        raise _other_kind(budget.name, "it is a Git LFS pointer, which `git lfs pull` replaces")
    elif not start.startswith(_PICKLE) or b"ustar" in start:
        raise _other_kind(budget.name, "it doesn't start like one")
    file.seek(0)


def _other_kind(name: object, reason: str) -> RsedgeError:
    return RsedgeError(
        f"{name} is not a PyTorch checkpoint ({reason}). Give weights from {_SAVE} or "
        "safetensors. To export a model of another framework, convert it to ONNX."
    )
