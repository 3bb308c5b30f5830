"""An ONNX classifier from elsewhere, brought to the form that a traced network has."""

from functools import cached_property

import numpy as np
import onnx
import onnxsim
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto, helper, version_converter

from rsedge_export.errors import ExportError
from rsedge_export.graph.batch import free_batch, spare_the_batch
from rsedge_export.graph.editing import FP16_QDQ_OPSET, OPSET, GraphBuilder, GraphView
from rsedge_export.graph.endings import drop_activations
from rsedge_export.graph.opset import lower, spell_out_functions
from rsedge_export.graph.running import fetch, open_session, widened
from rsedge_export.graph.simplifying import simplify
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle import Logits
from rsedge_runtime.bundle.manifest import INPUT_NAME, OUTPUT_NAME
from rsedge_runtime.device.cores import usable_cores
from rsedge_runtime.errors import first_line, join_names
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.progress import log, track

_QUANTISED = {"ConvInteger", "DequantizeLinear", "DynamicQuantizeLinear", "QLinearConv"}
_TYPES = (TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.UINT8)
_MOST_BATCH = 512


class ForeignGraph:
    """One input of images, with their bands first or last, and an output with a score a class."""

    def __init__(self, model: ModelProto, name: str) -> None:
        weights = {tensor.name for tensor in model.graph.initializer}
        inputs = [value for value in model.graph.input if value.name not in weights]
        if len(inputs) != 1:
            raise ExportError(
                f"{name} has {len(inputs)} inputs ({join_names(x.name for x in inputs)}). "
                "Export it with the image as its only input."
            )
        if any(node.op_type in _QUANTISED for node in model.graph.node):
            raise ExportError(f"{name} is quantised. Give the network as it was before that.")
        self.input = inputs[0].name
        tensor = inputs[0].type.tensor_type
        dims = [max(dim.dim_value, 0) or None for dim in tensor.shape.dim]
        dims = dims if tensor.HasField("shape") else [None] * 4
        if tensor.elem_type not in _TYPES or len(dims) != 4:
            raise ExportError(
                f"{name} takes {helper.printable_type(inputs[0].type)} in {len(dims)} "
                "dimensions. Export it for a batch of images, as float32 or uint8."
            )
        self.model = widened(model)
        self.name = name
        # ONNX's tools refuse a repeated key, and text that is not UTF-8.
        self.model.ClearField("metadata_props")
        self.model.ClearField("doc_string")
        self.takes_bytes = tensor.elem_type == TensorProto.UINT8
        self._batch, *sizes = dims
        if (self._batch or 1) > _MOST_BATCH:
            raise ExportError(
                f"{name} has a fixed batch of {self._batch:,}, over the limit of {_MOST_BATCH}. "
                "Export it again with a dynamic one."
            )
        self.bands_first = _has_bands_first(*sizes)
        # Height, width and bands. None is any.
        self.shape = (*sizes[1:], sizes[0]) if self.bands_first else tuple(sizes)
        self._activations = drop_activations(self.model)

    def choose_output(
        self, preprocessing: Preprocessing, classes: int, key: str | None
    ) -> tuple[str, str | None]:
        """The output that has the logits, and the activation that it ended in."""
        self._check_input(preprocessing)
        names = [output.name for output in self.model.graph.output]
        if key is not None and key not in names:
            raise ExportError(
                f"{self.name} has no output {key!r}. Give `key` one of {join_names(names)}."
            )
        white, black = preprocessing.extremes
        noise = np.random.default_rng(0).uniform(black, white)[None].astype(preprocessing.dtype)
        values = self._run(noise, preprocessing, names)
        scores = [name for name in names if values[name].dtype.kind == "f"]
        fitting = [x for x in scores if values[x].size in (classes, 1 if classes == 2 else classes)]
        if not (candidates := [key] if key else fitting or scores):
            raise ExportError(
                f"{self.name} gives no scores. Export it with its logits as an output."
            )
        first = values[candidates[0]]
        same = [x for x in scores if values[x].size == first.size and np.allclose(values[x], first)]
        if not set(candidates) <= set(same):
            shown = join_names(f"{name} ({values[name].size} values)" for name in candidates)
            raise ExportError(
                f"{self.name} has several outputs that may be the {classes} classes' scores: "
                f"{shown}. Choose one with `key`, or check `classes`."
            )
        if names[1:]:
            log.info("Of the outputs %s, taking %s.", join_names(names), candidates[0])
        return candidates[0], next(filter(None, map(self._activations.get, same)), None)

    def logits(self, images: Pixels, preprocessing: Preprocessing, output: str) -> Logits:
        """What the file itself gives, in the form of `running.run`."""
        return self._run(images, preprocessing, [output])[output][None].astype(np.float32)

    def converted(self, preprocessing: Preprocessing, output: str) -> ModelProto:
        count = self.logits(preprocessing.extremes, preprocessing, output).shape[-1]
        try:
            model = spare_the_batch(self._folded(preprocessing, output, self._batch))
            if self._batch is not None:
                model = free_batch(model)
            elif not self._takes_any_batch(model, preprocessing, count):
                model = free_batch(self._folded(preprocessing, output, 1))
            model = onnx.compose.add_prefix(model, "source.", rename_nodes=False)
            return simplify(self._wrapped(GraphView(model), preprocessing, count))
        except ExportError:
            raise
        except Exception as error:  # the converter, the simplifier and the checker share no base
            raise ExportError(
                f"{self.name} can't be converted ({first_line(error)}). Export it again at opset "
                f"{OPSET} with a dynamic batch, or give its PyTorch weights."
            ) from error

    def fed(self, images: Pixels, preprocessing: Preprocessing) -> NDArray[np.float32]:
        """Prepared pixels as the network takes them."""
        gain, offset = preprocessing.normalisation
        x: NDArray[np.float32] = images * gain + offset
        return x.transpose(0, 3, 1, 2) if self.bands_first else x

    @cached_property
    def _runnable(self) -> ModelProto:
        """The file's graph, unless its opset is newer than ONNX Runtime."""
        if GraphView(self.model).opset > FP16_QDQ_OPSET:
            try:
                open_session(self.model, 1)
            except ExportError:
                return lower(spell_out_functions(self.model))
        return self.model

    def _check_input(self, preprocessing: Preprocessing) -> None:
        if any(a not in (None, b) for a, b in zip(self.shape, preprocessing.shape, strict=True)):
            raise ExportError(
                f"{self.name} takes a height, width and bands of {self.shape}, not "
                f"{preprocessing.shape}. Correct `preprocessing`."
            )

    def _run(
        self, images: Pixels, preprocessing: Preprocessing, outputs: list[str]
    ) -> dict[str, NDArray[np.generic]]:
        """Each output, with a row for each image."""
        session = open_session(self._runnable, usable_cores())
        size = self._batch or 1
        rows = []
        starts = range(0, len(images), size)
        for start in track(starts, "Source", len(starts), "batch"):
            x = self.fed(images[np.arange(start, start + size) % len(images)], preprocessing)
            x = np.rint(x).astype(np.uint8) if self.takes_bytes else x
            rows.append(fetch(session, outputs, {self.input: x}))
        return {
            name: np.concatenate([_by_image(row[name], size) for row in rows])[: len(images)]
            for name in outputs
        }

    def _folded(self, preprocessing: Preprocessing, output: str, batch: int | None) -> ModelProto:
        """At opset 17, with that output alone, and for floats of the one size."""
        model = ModelProto()
        model.CopyFrom(self._runnable)
        height, width, bands = preprocessing.shape
        sizes = (bands, height, width) if self.bands_first else (height, width, bands)
        image = helper.make_tensor_value_info(self.input, TensorProto.FLOAT, [batch or "n", *sizes])
        del model.graph.input[:], model.graph.output[:]
        model.graph.input.append(image)
        model.graph.output.append(helper.make_tensor_value_info(output, TensorProto.FLOAT, None))
        model.ir_version = max(model.ir_version, 4)  # before, the weights had to be inputs
        model = onnx.shape_inference.infer_shapes(spell_out_functions(model), data_prop=True)
        model.graph.output[0].type.tensor_type.shape.SetInParent()
        if GraphView(model).opset < OPSET:
            model = version_converter.convert_version(model, OPSET)
        return lower(onnxsim.simplify(model)[0])

    def _takes_any_batch(self, model: ModelProto, preprocessing: Preprocessing, count: int) -> bool:
        """A graph may declare a free batch, and yet have a 1 written into it."""
        x = self.fed(preprocessing.extremes, preprocessing)
        name = model.graph.output[0].name
        try:
            found = fetch(open_session(model, usable_cores()), [name], {self.input: x})[name]
        except ExportError:
            return False
        return (len(found), found.size) == (2, 2 * count)

    def _wrapped(self, view: GraphView, preprocessing: Preprocessing, count: int) -> ModelProto:
        builder = GraphBuilder(view)
        x = INPUT_NAME
        if preprocessing.dtype == np.uint8:
            x = builder.add("Cast", [x], "pixels", to=TensorProto.FLOAT)
        for operator, values in zip(("Mul", "Add"), preprocessing.normalisation, strict=True):
            row = builder.constant(f"{operator}_row", np.tile(values, (preprocessing.width, 1)))
            x = builder.add(operator, [x, row], f"after_{operator}")
        order = (0, 3, 1, 2) if self.bands_first else (0, 1, 2, 3)
        builder.add("Transpose", [x], f"source.{self.input}", perm=order)
        for node in view.nodes:
            builder.copy(node)
        rows = builder.constant("logits_shape", np.array([-1, count], np.int64))
        builder.add("Reshape", [view.model.graph.output[0].name, rows], OUTPUT_NAME)
        pixels = helper.np_dtype_to_tensor_dtype(preprocessing.dtype)
        image = helper.make_tensor_value_info(INPUT_NAME, pixels, ["batch", *preprocessing.shape])
        logits = helper.make_tensor_value_info(OUTPUT_NAME, TensorProto.FLOAT, ["batch", count])
        return builder.finish(view.opset, [image], [logits])


def _has_bands_first(first: int | None, middle: int | None, last: int | None) -> bool:
    if (first == middle) != (middle == last):  # the two sides are equal, or both free
        return middle == last
    return (first or np.inf) <= (last or np.inf)


def _by_image(value: object, batch: int) -> NDArray[np.generic]:
    """An output that has no part for each image, such as a list of names, gives nothing."""
    if not isinstance(value, np.ndarray) or value.size % batch:
        return np.zeros((batch, 0), bool)
    return value.reshape(batch, -1)
