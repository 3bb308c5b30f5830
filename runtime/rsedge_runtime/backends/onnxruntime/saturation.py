"""Whether this CPU's fastest INT8 kernels give wrong sums.

On x86 without VNNI, ONNX Runtime adds pairs of uint8 x int8 products in 16 bits, which saturates.
Its setting against that also halves the speed of CPUs that don't need it, so a product is tried.
"""

from functools import cache

import numpy as np

from ..probes import INT8, INT32, UINT8, one_node


@cache
def int8_saturates() -> bool:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    product = one_node("MatMulInteger", {"a": UINT8, "b": INT8}, INT32, (16, 16))
    session = onnxruntime.InferenceSession(product, options, providers=["CPUExecutionProvider"])
    a = np.full((16, 16), 255, np.uint8)
    b = np.full((16, 16), 127, np.int8)
    return bool((session.run(None, {"a": a, "b": b})[0] != 16 * 255 * 127).any())
