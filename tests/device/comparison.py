"""Run with one of NVIDIA's real bindings first on the path: prints how the stand-ins differ."""

import enum
import inspect
import json
import re
import sys
from importlib import import_module

from tests.device import cuda, machine, tensorrt

# What pybind11 calls the types that the stand-ins' annotations name.
_SPELLINGS = {
    "bytes": "[Bb]uffer",
    "tuple": "Dims|Iterable",
    "int": "int|SupportsInt",
    "enum.Enum": "BuilderFlag|OnnxParserFlag|Severity",
}


def _public(kind):
    return {name: member for name, member in vars(kind).items() if not name.startswith("_")}


def _same_members(ours, theirs, values=False):
    for name, member in ours.__members__.items():
        real = getattr(theirs, name, None)
        if real is None or (values and int(real) != member.value):
            yield f"{ours.__name__}.{name}"


def _fits(function, docstring):
    """Whether one of the overloads in a pybind11 docstring takes these arguments."""
    types = dict(function.__annotations__)
    returned = types.pop("return", "")
    for arguments, result in re.findall(r"^(?:\d+\. )?\w+\((.*)\) -> (.*)$", docstring, re.M):
        real = re.split(r", (?=\w+: )", arguments)[1:]
        spare, pairs = real[len(types) :], zip(types.values(), real, strict=False)
        alike = all(
            re.search(_SPELLINGS.get(ours, ours), x.partition(": ")[2]) for ours, x in pairs
        )
        if (
            len(real) >= len(types)
            and alike
            and all(" = " in x for x in spare)
            and returned in result
        ):
            return True
    return False


def tensorrt_differences(real):
    module = tensorrt.install(machine.Device(), real.__version__)
    absent = tensorrt.ABSENT[tensorrt.current.major]
    for name, ours in vars(module).items():
        if not hasattr(real, name):
            yield name
        elif isinstance(ours, enum.EnumMeta):
            yield from _same_members(ours, getattr(real, name), issubclass(ours, int))
    yield from _same_members(tensorrt.ILogger.Severity, real.ILogger.Severity, values=True)
    if ("FP16" in real.BuilderFlag.__members__) != ("FP16" in module.BuilderFlag.__members__):
        yield "BuilderFlag.FP16"
    for kind in tensorrt.CLASSES:
        if kind is tensorrt.IProgressMonitor and not hasattr(module, kind.__name__):
            continue
        constructor = {"__init__": kind.__init__} if "__init__" in vars(kind) else {}
        for name, ours in (_public(kind) | constructor).items():
            label = f"{kind.__name__}.{name}"
            theirs = getattr(getattr(real, kind.__name__), name, None)
            if (theirs is None) != (label in absent):
                yield label
            elif theirs is None or isinstance(ours, enum.EnumMeta):
                continue
            elif inspect.isfunction(ours):
                if not _fits(ours, theirs.__doc__):
                    yield f"{label}: {theirs.__doc__[:300]}"
            elif not isinstance(theirs, property) or not (
                isinstance(ours, property) or theirs.fset
            ):
                yield f"{label} is not such a property"


def cuda_differences(real):
    """With no GPU visible, each real function converts its arguments and returns an error."""
    for ours in cuda.TYPES[:-1]:
        yield from _same_members(ours, getattr(real, ours.__name__), values=True)
    yield from (
        f for f in cuda.cudaDeviceProp.__annotations__ if not hasattr(real.cudaDeviceProp, f)
    )
    if int(real.cudaStream_t(7)) != 7:
        yield "int(cudaStream_t)"
    for name, ours in _public(cuda.CudaRuntime).items():
        if not inspect.isfunction(ours):
            yield from [name] * (not hasattr(real, name))
            continue
        arguments = []
        for kind in ours.__annotations__.values():
            theirs = getattr(real, kind.__name__, int)
            arguments.append(theirs(1 if issubclass(kind, enum.Enum) else 0))
        try:
            status, *results = getattr(real, name)(*arguments)
        except (AttributeError, TypeError) as error:
            yield f"{name}: {error}"
        except RuntimeError:  # some releases raise for a missing driver, after the conversion
            continue
        else:
            gives = bool(re.search("Create|Malloc|GetD|Version|Elapsed|EndCap|Instantiate", name))
            if not isinstance(status, real.cudaError_t) or len(results) != gives:
                yield f"{name} returns {status, results}"


if __name__ == "__main__":
    library = import_module(sys.argv[1])
    compare = cuda_differences if "cuda" in sys.argv[1] else tensorrt_differences
    print(json.dumps([library.__file__, list(compare(library))]))
