"""ONNX models of one node, which try what a library can do. They are encoded here, because a
device has no onnx."""

from collections.abc import Mapping, Sequence

FLOAT, UINT8, INT8, INT32 = 1, 2, 3, 6  # ONNX's numbers for these types


def one_node(
    operator: str, inputs: Mapping[str, int], output: int, shape: Sequence[int | str]
) -> bytes:
    """`y = operator(*inputs)`. Each is given by its type, and all have the one shape."""
    sizes = (_field(1, x) if isinstance(x, int) else _field(2, x.encode()) for x in shape)
    dimensions = _field(2, b"".join(_field(1, size) for size in sizes))

    def tensor(name: str, element_type: int) -> bytes:
        return _field(1, name.encode()) + _field(2, _field(1, _field(1, element_type) + dimensions))

    node = b"".join(_field(1, name.encode()) for name in inputs)
    node += _field(2, b"y") + _field(4, operator.encode())
    taken = b"".join(_field(11, tensor(*each)) for each in inputs.items())
    graph = _field(1, node) + _field(2, b"probe") + taken + _field(12, tensor("y", output))
    ir_version = _field(1, 8)
    opset = _field(8, _field(2, 17))
    return ir_version + _field(7, graph) + opset


def _field(number: int, value: int | bytes) -> bytes:
    """A protobuf field whose value or length is below 128."""
    if isinstance(value, int):
        return bytes([number << 3, value])
    return bytes([number << 3 | 2, len(value)]) + value
