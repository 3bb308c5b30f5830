"""The device itself: its memory, its streams and the faults that a test can give it."""

import ctypes
import functools
import inspect
import threading
import typing
import weakref
from dataclasses import dataclass, field

import numpy as np

POISON = 0xFF  # NaN as a float of any width


class Misuse(BaseException):
    """What would corrupt memory or answers on a real device. The product can't catch it."""


def demand(condition, message):
    if not condition:
        raise Misuse(message)


def strict(function):
    """Refuse arguments that are not of the annotated types, as the compiled bindings do."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*arguments):
        hints = _hints(function)
        for name, value in signature.bind(*arguments).arguments.items():
            demand(isinstance(value, hints.get(name, object)), f"{function.__name__}: {name}")
        return function(*arguments)

    return checked


_hints = functools.cache(typing.get_type_hints)


@dataclass
class Block:
    kind: str  # "device" or "pinned"
    address: int
    size: int
    owner: object
    live: bool = True


@dataclass
class Device:
    name: str = "Stand-in GPU"
    dla_cores: int = 0
    others: tuple = ()  # the names of further GPUs
    used: set = field(default_factory=set)  # the numbers of those on which anything was made or run
    _thread: threading.local = field(default_factory=threading.local)
    scratch: list = field(
        default_factory=list
    )  # each block of activations that a context computes in
    sessions: list = field(default_factory=list)  # the options of each of ONNX Runtime's
    memory: int = 1 << 30
    driver: int = 13000
    faults: set = field(default_factory=set)
    blocks: list = field(default_factory=list)
    streams: list = field(default_factory=list)
    handles: set = field(default_factory=set)  # streams, events and graphs not yet destroyed
    objects: weakref.WeakSet = field(default_factory=weakref.WeakSet)  # TensorRT's
    builds: list = field(default_factory=list)
    runs: list = field(default_factory=list)  # the input names and batch size of each
    copies: list = field(default_factory=list)  # the direction and bytes of each
    graph_launches: int = 0
    reshapes: int = 0
    clock_ms: float = 0.0
    pass_ms: object = field(default_factory=lambda: lambda precision, images: 1)
    shortage: str = ""  # the warning of a build that has the fault "little memory"
    last_error: object = None
    during_build: object = field(default_factory=lambda: lambda: None)

    @property
    def current(self):
        """Each thread starts on the first GPU."""
        return getattr(self._thread, "number", 0)

    def select(self, number):
        demand(0 <= number <= len(self.others), "there is no such GPU")
        self._thread.number = number

    def use(self):
        self.used.add(self.current)
        return self.current

    def allocate(self, kind, size):
        self.use()
        if size + sum(block.size for block in self.blocks if block.live) > self.memory:
            return None
        memory = (ctypes.c_ubyte * size)()
        ctypes.memset(memory, POISON, size)
        self.blocks.append(Block(kind, ctypes.addressof(memory), size, memory))
        return self.blocks[-1].address

    def free(self, kind, address):
        demand(not any(stream.pending for stream in self.streams), "freed with work under way")
        block = self._block(kind, address, 0)
        demand(block.address == address, "freed from the middle")
        ctypes.memset(address, POISON, block.size)
        block.live = False

    def view(self, kind, address, size):
        self._block(kind, address, size)
        return np.frombuffer((ctypes.c_ubyte * size).from_address(address), np.uint8)

    def assert_clean(self):
        assert not [block for block in self.blocks if block.live], "memory has leaked"
        assert not self.handles, f"{self.handles} have leaked"
        assert not list(self.objects), "objects of TensorRT have leaked"
        assert not any(bytes(b.owner).strip(b"\xff") for b in self.blocks), "written after a free"

    def _block(self, kind, address, size):
        for block in reversed(self.blocks):
            if block.address <= address < block.address + block.size:
                demand(block.live, "used after a free")
                demand(block.kind == kind, f"{block.kind} memory is used as {kind}")
                demand(address + size <= block.address + block.size, "overrun")
                return block
        raise Misuse(f"not {kind} memory")
