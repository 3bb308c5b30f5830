"""The text of Triton's model configurations, from the graphs that they describe."""

import hashlib
from collections.abc import Iterable, Mapping

from onnx import ModelProto, TensorProto, ValueInfoProto

from rsedge_export.packaging.hosted import PROBABILITIES
from rsedge_export.packaging.triton.steps import DECIDE, PREPARE, Step

LABELS_FILE = "labels.txt"
FIRST_VERSION = "version_policy { specific { versions: [1] } }\n"
TYPES: Mapping[int, str] = {
    TensorProto.BOOL: "BOOL",
    TensorProto.UINT8: "UINT8",
    TensorProto.INT64: "INT64",
    TensorProto.FLOAT: "FP32",
}

_ONNX_RUNTIME = 'backend: "onnxruntime"'
# On a CPU, ONNX Runtime's higher levels crash on some FP16 graphs.
_BASIC_LEVEL = "optimization { graph { level: -1 } }\n"
_BATCHING = "dynamic_batching { max_queue_delay_microseconds: 1000 }\n"
# By default, cuDNN times all its algorithms again for each new batch size.
_HEURISTIC = 'parameters { key: "cudnn_conv_algo_search" value { string_value: "1" } }\n'
# Level 2 is no optimisation. Even the basic one quantises biases, which TensorRT's parser refuses.
_TENSORRT = """\
optimization {{
  graph {{ level: 2 }}
  execution_accelerators {{
    gpu_execution_accelerator {{
      name: "tensorrt"
{parameters}    }}
  }}
}}
"""


def whole_config(name: str, model: ModelProto, precision: str) -> str:
    header = _header(name, _ONNX_RUNTIME, 0, model.graph.input, model.graph.output)
    return header + (_BASIC_LEVEL if precision == "fp16" else "")


def cpu_step_config(name: str, model: ModelProto) -> str:
    """For the steps around the network, which are many small operations on integers and doubles."""
    header = _header(name, _ONNX_RUNTIME, 0, model.graph.input, model.graph.output)
    return header + "instance_group [{ kind: KIND_CPU }]\n"


def network_config(name: str, model: ModelProto, precision: str, batch: int) -> str:
    header = _header(name, _ONNX_RUNTIME, batch, model.graph.input, model.graph.output)
    if precision == "int8":
        return header + _BATCHING + _tensorrt(name, model, batch)
    return header + _BATCHING + _HEURISTIC + (_BASIC_LEVEL if precision == "fp16" else "")


def ensemble_config(name: str, steps: Mapping[str, Step]) -> str:
    inputs = steps[PREPARE].model.graph.input
    header = _header(name, 'platform: "ensemble"', 0, inputs, steps[DECIDE].model.graph.output)
    lines = ["ensemble_scheduling {"]
    for role, step in steps.items():
        taken = [value.name for value in step.model.graph.input]
        given = [value.name for value in step.model.graph.output if value.name not in step.unused]
        lines += ["  step {", f'    model_name: "{step_name(name, role)}"', "    model_version: 1"]
        lines += [f"    input_map {_pair(x, step.sources.get(x, x))}" for x in taken]
        lines += [f"    output_map {_pair(x, x)}" for x in given]
        lines.append("  }")
    return header + "\n".join(lines) + "\n}\n"


def step_name(name: str, role: str) -> str:
    return f"{name}.{role}"


def _tensorrt(name: str, model: ModelProto, batch: int) -> str:
    """With a profile, the engine is built as the model loads, and with a cache only the first time.

    FP16 stays off, as Triton can't hold the layers that would overflow to FP32.
    """

    def shapes(images: int) -> str:
        sizes = {value.name: [images, *_dims(value)[1:]] for value in model.graph.input}
        return ",".join(f"{x}:{'x'.join(map(str, size))}" for x, size in sizes.items())

    # ONNX Runtime names an engine after its nodes, and would load it for other weights too.
    checksum = hashlib.sha256(model.SerializeToString()).hexdigest()[:16]
    parameters = {
        "precision_mode": "INT8",
        "trt_profile_min_shapes": shapes(1),
        "trt_profile_opt_shapes": shapes(batch),
        "trt_profile_max_shapes": shapes(batch),
        "trt_engine_cache_enable": "1",
        "trt_engine_cache_path": ".",  # Triton would take a folder in its repository for a model
        "trt_engine_cache_prefix": f"{name}-{checksum}",
    }
    lines = (f"      parameters {_pair(key, value)}\n" for key, value in parameters.items())
    return _TENSORRT.format(parameters="".join(lines))


def _header(
    name: str,
    runner: str,
    batch: int,
    inputs: Iterable[ValueInfoProto],
    outputs: Iterable[ValueInfoProto],
) -> str:
    """With a `batch` of 0, a request is one image, with no batch axis."""
    lines = [f'name: "{name}"', runner, f"max_batch_size: {batch}"]
    for side, values in (("input", inputs), ("output", outputs)):
        for value in values:
            kind = TYPES[value.type.tensor_type.elem_type]
            dims = _dims(value)[1:] if batch else _dims(value)
            labels = f', label_filename: "{LABELS_FILE}"' if value.name == PROBABILITIES else ""
            fields = f'name: "{value.name}", data_type: TYPE_{kind}, dims: {dims}{labels}'
            lines.append(f"{side} {{ {fields} }}")
    return "\n".join(lines) + "\n"


def _dims(value: ValueInfoProto) -> list[int]:
    return [dim.dim_value or -1 for dim in value.type.tensor_type.shape.dim]


def _pair(key: str, value: str) -> str:
    return f'{{ key: "{key}" value: "{value}" }}'
