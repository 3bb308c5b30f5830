"""`cuda.bindings.runtime`. Work waits on its stream until a synchronise."""

import enum
from dataclasses import dataclass

from tests.device.machine import demand, strict


class cudaError_t(enum.IntEnum):
    cudaSuccess = 0
    cudaErrorMemoryAllocation = 2
    cudaErrorInsufficientDriver = 35
    cudaErrorNoDevice = 100
    cudaErrorIllegalAddress = 700
    cudaErrorStreamCaptureInvalidated = 901


class cudaMemcpyKind(enum.IntEnum):
    cudaMemcpyHostToDevice = 1
    cudaMemcpyDeviceToHost = 2
    cudaMemcpyDeviceToDevice = 3


class cudaStreamCaptureMode(enum.IntEnum):
    cudaStreamCaptureModeThreadLocal = 1


@dataclass(frozen=True)
class cudaDeviceProp:
    name: bytes
    major: int = 8
    minor: int = 7
    multiProcessorCount: int = 8
    totalGlobalMem: int = 8 * 10**9
    pciDomainID: int = 0
    pciBusID: int = 1
    pciDeviceID: int = 0


class cudaStream_t:
    def __init__(self, device):
        self.pending, self.captured, self.spoilt = [], None, False
        self._device, self._number = device, device.use()

    def __int__(self):
        return id(self)

    def submit(self, work):
        demand(self._device.use() == self._number, "the stream is of another GPU than the thread")
        (self.pending if self.captured is None else self.captured).append(work)


class cudaEvent_t:
    time = None


class cudaGraph_t:
    work = ()


class cudaGraphExec_t:
    work = ()


OK = cudaError_t.cudaSuccess
TYPES = (cudaError_t, cudaMemcpyKind, cudaStreamCaptureMode, cudaDeviceProp)
_ENDS = {1: ("pinned", "device"), 2: ("device", "pinned"), 3: ("device", "device")}


class CudaRuntime:
    cudaError_t, cudaMemcpyKind, cudaStreamCaptureMode, _ = TYPES
    cudaStreamNonBlocking = 1

    def __init__(self, device):
        self._device = device

    def _new(self, handle):
        self._device.handles.add(handle)
        return OK, handle

    def _use(self, *handles):
        demand(self._device.handles.issuperset(handles), "a handle is used after its end")

    def _end(self, handle):
        self._use(handle)
        self._device.handles.remove(handle)
        return (OK,)

    def _allocate(self, kind, size):
        if (address := self._device.allocate(kind, size)) is None:
            self._device.last_error = cudaError_t.cudaErrorMemoryAllocation
            return self._device.last_error, None
        return OK, address

    @strict
    def cudaGetDeviceCount(self):
        if "no gpu" in self._device.faults:
            return cudaError_t.cudaErrorNoDevice, None
        if not self._device.driver:
            return cudaError_t.cudaErrorInsufficientDriver, None
        return OK, 1 + len(self._device.others)

    @strict
    def cudaGetDevice(self):
        return OK, self._device.current

    @strict
    def cudaSetDevice(self, device: int):
        self._device.select(device)
        return (OK,)

    @strict
    def cudaDriverGetVersion(self):
        return OK, self._device.driver

    @strict
    def cudaGetDeviceProperties(self, device: int):
        name = (self._device.name, *self._device.others)[device]
        return OK, cudaDeviceProp(name.encode() + b"\0\0", pciBusID=1 + device)

    @strict
    def cudaGetLastError(self):
        error, self._device.last_error = self._device.last_error, None
        return (error or OK,)

    @strict
    def cudaMalloc(self, size: int):
        return self._allocate("device", size)

    @strict
    def cudaMallocHost(self, size: int):
        return self._allocate("pinned", size)

    @strict
    def cudaFree(self, address: int):
        self._device.free("device", address)
        return (OK,)

    @strict
    def cudaFreeHost(self, address: int):
        self._device.free("pinned", address)
        return (OK,)

    @strict
    def cudaMemcpyAsync(
        self, target: int, source: int, size: int, kind: cudaMemcpyKind, stream: cudaStream_t
    ):
        def copy():
            origin, destination = _ENDS[kind]
            demand(abs(target - source) >= size, "a copy overlaps itself")
            self._device.view(destination, target, size)[:] = self._device.view(
                origin, source, size
            )
            self._device.copies.append((kind.name, size))
            self._device.clock_ms += 0.25

        self._use(stream)
        stream.submit(copy)
        return (OK,)

    @strict
    def cudaStreamCreateWithFlags(self, flags: int):
        self._device.streams.append(cudaStream_t(self._device))
        return self._new(self._device.streams[-1])

    @strict
    def cudaStreamSynchronize(self, stream: cudaStream_t):
        self._use(stream)
        demand(stream.captured is None, "synchronised during a capture")
        pending, stream.pending = stream.pending, []
        if pending and "illegal address" in self._device.faults:
            return (cudaError_t.cudaErrorIllegalAddress,)
        for work in pending:
            work()
        return (OK,)

    @strict
    def cudaStreamDestroy(self, stream: cudaStream_t):
        demand(not stream.pending, "destroyed with work under way")
        return self._end(stream)

    @strict
    def cudaEventCreate(self):
        return self._new(cudaEvent_t())

    @strict
    def cudaEventRecord(self, event: cudaEvent_t, stream: cudaStream_t):
        self._use(event, stream)
        event.time = None
        stream.submit(lambda: setattr(event, "time", self._device.clock_ms))
        return (OK,)

    @strict
    def cudaEventElapsedTime(self, start: cudaEvent_t, end: cudaEvent_t):
        demand(None not in (start.time, end.time), "an event has not been reached")
        return OK, end.time - start.time

    @strict
    def cudaEventDestroy(self, event: cudaEvent_t):
        return self._end(event)

    @strict
    def cudaStreamBeginCapture(self, stream: cudaStream_t, mode: cudaStreamCaptureMode):
        stream.captured, stream.spoilt = [], False
        return (OK,)

    @strict
    def cudaStreamEndCapture(self, stream: cudaStream_t):
        graph = cudaGraph_t()
        graph.work, stream.captured = stream.captured, None
        if stream.spoilt:
            self._device.last_error = cudaError_t.cudaErrorStreamCaptureInvalidated
            return self._device.last_error, None
        return self._new(graph)

    @strict
    def cudaGraphInstantiateWithFlags(self, graph: cudaGraph_t, flags: int):
        self._use(graph)
        executable = cudaGraphExec_t()
        executable.work = graph.work
        return self._new(executable)

    @strict
    def cudaGraphLaunch(self, graph: cudaGraphExec_t, stream: cudaStream_t):
        self._use(graph, stream)
        self._device.graph_launches += 1
        for work in graph.work:
            stream.submit(work)
        return (OK,)

    @strict
    def cudaGraphDestroy(self, graph: cudaGraph_t):
        return self._end(graph)

    @strict
    def cudaGraphExecDestroy(self, graph: cudaGraphExec_t):
        return self._end(graph)
