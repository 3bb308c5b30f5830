"""All that differs between TensorRT 8.6, 10.x and 11.x.

Up to 10.x, builder flags allow lower precisions and TensorRT picks one for each layer. From 11, the
types in the graph decide, and the flags are gone.
"""

import re
from typing import Any


def is_strongly_typed(trt: Any) -> bool:
    return "FP16" not in trt.BuilderFlag.__members__


def int8_target(trt: Any) -> str:
    """Which of the bundle's INT8 graphs runs its unquantised layers in FP16 on this version."""
    return "tensorrt11" if is_strongly_typed(trt) else "tensorrt"


def network_flags(trt: Any) -> int:
    # The members' values change between versions.
    flags = trt.NetworkDefinitionCreationFlag
    if is_strongly_typed(trt):
        return 1 << int(flags.STRONGLY_TYPED)
    return 1 << int(flags.EXPLICIT_BATCH) if trt.__version__.startswith("8.") else 0


def pins_layers(trt: Any, precision: str) -> bool:
    """Whether FP32 layers need constraints, as the graph's types don't hold them."""
    return precision != "fp32" and not is_strongly_typed(trt)


def set_precision(trt: Any, config: Any, precision: str, fp32_layers: list[Any]) -> None:
    config.clear_flag(trt.BuilderFlag.TF32)  # on by default, with FP16's ten bits of mantissa
    if not pins_layers(trt, precision):
        return
    config.set_flag(trt.BuilderFlag.FP16)  # with INT8 too, for what is not quantised
    if precision == "int8":
        config.set_flag(trt.BuilderFlag.INT8)
    if fp32_layers:
        config.set_flag(trt.BuilderFlag.OBEY_PRECISION_CONSTRAINTS)
    for layer in fp32_layers:
        layer.precision = trt.DataType.FLOAT
        for index in range(layer.num_outputs):
            layer.set_output_type(index, trt.DataType.FLOAT)


def loosen_precision(trt: Any, config: Any) -> None:
    """Let a pinned layer that has no FP32 kernel take another."""
    config.clear_flag(trt.BuilderFlag.OBEY_PRECISION_CONSTRAINTS)
    config.set_flag(trt.BuilderFlag.PREFER_PRECISION_CONSTRAINTS)


def lacks_dla(trt: Any) -> bool:
    """NVIDIA dropped it after 10.7, and brought it back in 11.4.1."""
    version = tuple(map(int, re.findall(r"\d+", trt.__version__)[:3]))
    return (10, 8) <= version < (11, 4, 1)


def adjust_for_dla(trt: Any, parser: Any) -> None:
    """From 10.16, the parser can rewrite layers into forms that a DLA runs."""
    flags = getattr(trt, "OnnxParserFlag", None)
    if hasattr(flags, "ADJUST_FOR_DLA"):
        parser.set_flag(trt.OnnxParserFlag.ADJUST_FOR_DLA)


def reports_progress(trt: Any) -> bool:
    return not trt.__version__.startswith("8.")


def scratch_bytes(engine: Any) -> int:
    """The memory for activations that any of its contexts needs."""
    name = (
        "device_memory_size_v2"
        if hasattr(engine, "device_memory_size_v2")
        else "device_memory_size"
    )
    return int(getattr(engine, name))


def context_on(trt: Any, engine: Any, scratch: int, size: int) -> Any:
    """An execution context that computes in that memory, and allocates none. None if it fails."""
    if hasattr(trt, "ExecutionContextAllocationStrategy"):
        context = engine.create_execution_context(
            trt.ExecutionContextAllocationStrategy.USER_MANAGED
        )
    else:
        context = engine.create_execution_context_without_device_memory()
    if hasattr(context, "set_device_memory"):
        context.set_device_memory(scratch, size)
    elif context is not None:
        context.device_memory = scratch
    return context
