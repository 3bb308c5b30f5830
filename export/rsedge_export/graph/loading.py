"""Reading an ONNX file as ONNX Runtime does, which asks less of it than ONNX's checker."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper

from rsedge_export.errors import ExportError
from rsedge_export.graph.running import open_session
from rsedge_export.isolation import isolated
from rsedge_runtime.errors import first_line

MOST_GRAPH_BYTES = 2 * 10**9  # protobuf holds little more
ORT_FORMAT = b"ORTM"  # from the fifth byte on


def load_graph(path: Path) -> ModelProto:
    """With its weights inside, and its nodes in running order."""
    _check_size(path, size := path.stat().st_size)
    content = path.read_bytes()
    _refuse_other_kinds(path, content)
    try:
        model = onnx.load_model_from_string(content)
        if not (model.graph.input and model.graph.output):
            raise ValueError("it has no graph")
    except Exception as error:  # protobuf's
        raise ExportError(
            f"{path} is damaged or not ONNX ({first_line(error)}). Copy it again."
        ) from error
    try:
        _load_external_data(model, path, size)
        _tidy(model)
        isolated("Reading the file", partial(_check, model))
    except (IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ExportError(
            f"ONNX Runtime can't open {path} ({first_line(error)}). Copy it again; or if a newer "
            "tool wrote it, upgrade onnx and onnxruntime."
        ) from error
    return model


def _refuse_other_kinds(path: Path, content: bytes) -> None:
    if content[4:8] == ORT_FORMAT:
        raise ExportError(
            f"{path} is in ONNX Runtime's own format, which can't be converted. Give the ONNX "
            "file that it was made from."
        )
    if content.startswith(b"version https://git-lfs"):
        raise ExportError(f"{path} is a Git LFS pointer. Fetch the model with `git lfs pull`.")


def _check(model: ModelProto) -> None:
    try:
        onnx.checker.check_model(model)
    except onnx.checker.ValidationError:
        try:
            open_session(model, 1)
        except ExportError as error:
            raise ValueError(first_line(error.__cause__ or error)) from error


def _check_size(path: Path, size: int) -> None:
    if size > MOST_GRAPH_BYTES:
        raise ExportError(
            f"{path} and its weights are over the limit of {MOST_GRAPH_BYTES // 10**9} GB for a "
            "graph. Choose a smaller network."
        )


def _load_external_data(model: ModelProto, path: Path, size: int) -> None:
    """ONNX's own loader refuses links, and a hub's cache is made of them."""
    parts = []
    for tensor in _tensors(model.graph):
        if tensor.data_location == TensorProto.EXTERNAL:
            entries = {entry.key: entry.value for entry in tensor.external_data}
            file = _data_file(path, entries.get("location", ""))
            offset = int(entries.get("offset", 0))
            length = int(entries.get("length", 0)) or _bytes_of(tensor)
            _check_size(path, size := size + length)
            if min(offset, length) < 0 or offset + length > file.stat().st_size:
                raise ExportError(f"{file} lacks weights that {path} needs. Copy both again.")
            parts.append((tensor, file, offset, length))
    for tensor, file, offset, length in parts:
        with file.open("rb") as data:
            data.seek(offset)
            tensor.raw_data = data.read(length)
        tensor.data_location = TensorProto.DEFAULT
        del tensor.external_data[:]


def _data_file(path: Path, location: str) -> Path:
    """Beside the graph, or beside the file that the graph is a link to, and nowhere else."""
    folders = path.parent.resolve(), path.resolve().parent
    if not (file := path.parent / location).is_file():
        raise ExportError(
            f"{path} keeps its weights in {location!r}, which is not beside it. Copy that too."
        )
    if not any(file.resolve().is_relative_to(folder) for folder in folders):
        raise ExportError(
            f"{path} takes weights from {location!r}, which lies outside its folder. Copy both "
            "files into one folder, without links."
        )
    return file


def _bytes_of(tensor: TensorProto) -> int:
    item = helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
    return int(item * np.prod(list(tensor.dims), dtype=object))


def _tensors(graph: GraphProto) -> Iterator[TensorProto]:
    for each in _graphs(graph):
        yield from each.initializer
        yield from (x.t for node in each.node for x in node.attribute if x.HasField("t"))


def _graphs(graph: GraphProto) -> Iterator[GraphProto]:
    yield graph
    for node in graph.node:
        for branch in _branches(node):
            yield from _graphs(branch)


def _branches(node: NodeProto) -> list[GraphProto]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def _tidy(model: ModelProto) -> None:
    """Into the one spelling that ONNX's own tools take."""
    versions = {_domain(each.domain): each.version for each in model.opset_import}
    if "" not in versions:
        raise ValueError("it names no opset")
    del model.opset_import[:]
    model.opset_import.extend(helper.make_opsetid(*entry) for entry in versions.items())
    for graph in _graphs(model.graph):
        graph.name = graph.name or "graph"
        for node in graph.node:
            node.domain = _domain(node.domain)
        _densify(graph)
        _drop_repeated_weights(graph)
        _sort(graph)
    _unzip_outputs(model.graph)


def _domain(name: str) -> str:
    return "" if name == "ai.onnx" else name


def _drop_repeated_weights(graph: GraphProto) -> None:
    """ONNX Runtime takes the last of one name."""
    last = {tensor.name: index for index, tensor in enumerate(graph.initializer)}
    for index in reversed(range(len(graph.initializer))):
        if last[graph.initializer[index].name] != index:
            del graph.initializer[index]


def _unzip_outputs(graph: GraphProto) -> None:
    """Converters from Core ML and scikit-learn end in a ZipMap from each class to its score."""
    outputs = {value.name: value for value in graph.output}
    for node in graph.node:
        if node.op_type == "ZipMap" and (value := outputs.get(node.output[0])) is not None:
            node.op_type = "Identity"
            node.domain = ""
            del node.attribute[:]
            value.CopyFrom(helper.make_tensor_value_info(value.name, TensorProto.FLOAT, None))


def _densify(graph: GraphProto) -> None:
    total = 0
    for sparse in graph.sparse_initializer:
        values, indices = map(numpy_helper.to_array, (sparse.values, sparse.indices))
        total += values.itemsize * np.prod(list(sparse.dims), dtype=object)
        if total > MOST_GRAPH_BYTES:
            raise ValueError(f"its weights are over the limit of {MOST_GRAPH_BYTES:,} bytes")
        dense = np.zeros(tuple(sparse.dims), values.dtype)
        if indices.ndim > 1:
            indices = np.ravel_multi_index(tuple(indices.T), dense.shape)
        dense.put(indices, values)
        graph.initializer.append(numpy_helper.from_array(dense, sparse.values.name))
    del graph.sparse_initializer[:]


def _sort(graph: GraphProto) -> None:
    """Nodes that are in running order already keep their places."""
    nodes = list(graph.node)
    producers = {name: index for index, node in enumerate(nodes) for name in node.output if name}
    needs = [{producers[name] for name in _reads(node) if name in producers} for node in nodes]
    readers = defaultdict(list)
    for index, needed in enumerate(needs):
        for producer in needed:
            readers[producer].append(index)
    ready = [index for index, needed in enumerate(needs) if not needed]
    order = []
    while ready:
        order.append(done := heapq.heappop(ready))
        for reader in readers[done]:
            needs[reader].remove(done)
            if not needs[reader]:
                heapq.heappush(ready, reader)
    if len(order) < len(nodes):
        raise ValueError("its nodes form a cycle")
    if order != sorted(order):
        graph.node.extend([nodes[index] for index in order])
        del graph.node[: len(nodes)]


def _reads(node: NodeProto) -> list[str]:
    """A branch reads the tensors around it without listing them."""
    inner = (x for branch in _branches(node) for each in branch.node for x in _reads(each))
    return [*node.input, *inner]
