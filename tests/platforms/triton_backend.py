"""Stands in for Triton's ONNX Runtime backend, which NVIDIA's wheel lacks. Triton runs this."""

import json
from pathlib import Path

import onnxruntime
import triton_python_backend_utils as triton

TYPES = {"TYPE_UINT8": "uint8", "TYPE_FP32": "float", "TYPE_INT64": "int64", "TYPE_BOOL": "bool"}
LEVELS = {-1: "ORT_ENABLE_BASIC", 0: "ORT_ENABLE_ALL", 2: "ORT_DISABLE_ALL"}


class TritonPythonModel:
    def initialize(self, arguments):
        config = json.loads(arguments["model_config"])
        options = onnxruntime.SessionOptions()
        level = LEVELS[config["optimization"].get("graph", {}).get("level", 0)]
        options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, level)
        options.intra_op_num_threads = 1
        file = Path(triton.get_model_dir(), "model.onnx")
        self.session = session = onnxruntime.InferenceSession(file, options)
        # As the real one does, it refuses a configuration that is not its graph's.
        batch = [-1] if config["max_batch_size"] else []
        for side, tensors in (("input", session.get_inputs()), ("output", session.get_outputs())):
            for stated, tensor in zip(config[side], tensors, strict=True):
                assert stated["name"] == tensor.name
                assert f"tensor({TYPES[stated['data_type']]})" == tensor.type
                shape = [size if isinstance(size, int) else -1 for size in tensor.shape]
                assert batch + stated["dims"] == shape

    def execute(self, requests):
        names = [x.name for x in self.session.get_outputs()]
        responses = []
        for request in requests:
            outputs = self.session.run(names, {x.name(): x.as_numpy() for x in request.inputs()})
            responses.append(triton.InferenceResponse([*map(triton.Tensor, names, outputs)]))
        return responses
