"""The programs that rsedge is compared with, each written as its own documentation recommends.

All start from a plain ONNX export of the same checkpoint, and calibrate on the same scenes.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from rsedge.checkpoint import Checkpoint
from rsedge_runtime.backends.openvino import import_openvino, without_telemetry
from rsedge_runtime.device.cores import usable_cores

Array = NDArray[Any]


@dataclass(frozen=True)
class Contender:
    """Each gives class indices."""

    files: Callable[[Sequence[Path]], list[int]]
    frame: Callable[[Array], int]
    network: Callable[[Array], object] | None = None  # on resized images, over all cores


class Peers:
    def __init__(self, checkpoint: Checkpoint, calibration: Sequence[Path], folder: Path) -> None:
        self._network = checkpoint.network
        self._preprocessing = checkpoint.preprocessing
        self._mean = np.array(checkpoint.preprocessing.mean, np.float32)
        self._std = np.array(checkpoint.preprocessing.std, np.float32)
        self._samples = [self._normalised(Image.open(path)) for path in calibration]
        self.onnx_file = folder / "plain.onnx"
        example = (torch.from_numpy(self._samples[0]).contiguous(),)
        options: dict[str, Any] = {"input_names": ["x"], "external_data": False, "verbose": False}
        torch.onnx.export(self._network, example, self.onnx_file, **options)

    def pytorch(self) -> Contender:
        """Eager, in channels-last memory, with a DataLoader whose worker decodes ahead."""
        network = self._network.to(memory_format=torch.channels_last)
        transform = v2.Compose(
            [
                v2.Resize(self._preprocessing.shape[:2]),
                v2.ToImage(),
                v2.ToDtype(torch.float32, scale=True),
                v2.Normalize(self._mean.tolist(), self._std.tolist()),
            ]
        )

        def collate(paths: Sequence[Path]) -> torch.Tensor:
            return torch.stack([transform(Image.open(path).convert("RGB")) for path in paths])

        @torch.inference_mode()
        def classify(batch: torch.Tensor) -> list[int]:
            return list(network(batch.to(memory_format=torch.channels_last)).argmax(1).tolist())

        def files(paths: Sequence[Path]) -> list[int]:
            workers = max(usable_cores() // 2, 1)
            loader: Any = DataLoader(paths, 4, num_workers=workers, collate_fn=collate)  # type: ignore[arg-type]
            return [index for batch in loader for index in classify(batch)]

        return Contender(
            files=files, frame=lambda frame: classify(transform(Image.fromarray(frame))[None])[0]
        )

    def script(self, onnx_file: Path) -> Contender:
        """Pillow, numpy, and ONNX Runtime's defaults, one image at a time."""
        import onnxruntime

        session = onnxruntime.InferenceSession(onnx_file)

        def classify(image: Image.Image) -> int:
            return int(session.run(None, {"x": self._normalised(image)})[0].argmax())

        return Contender(
            files=lambda paths: [classify(Image.open(path)) for path in paths],
            frame=lambda frame: classify(Image.fromarray(frame)),
        )

    def quantised_by_onnx_runtime(self, per_channel: bool) -> Contender:
        from onnxruntime import quantization

        feeds = iter({"x": sample} for sample in self._samples)

        class Reader(quantization.CalibrationDataReader):  # type: ignore[misc]
            def get_next(self) -> dict[str, Array] | None:
                return next(feeds, None)

        prepared = self.onnx_file.with_stem("prepared")
        target = self.onnx_file.with_stem("quantised")
        quantization.quant_pre_process(self.onnx_file, prepared, skip_symbolic_shape=True)
        tuned = {"per_channel": True, "activation_type": quantization.QuantType.QUInt8}
        quantization.quantize_static(prepared, target, Reader(), **(tuned if per_channel else {}))
        return self.script(target)

    def openvino(self) -> Contender:
        """NNCF's INT8, with the normalisation in the graph and a queue of requests."""
        ov = import_openvino()
        with without_telemetry():
            import nncf
        nncf.set_log_level(logging.ERROR)
        core = ov.Core()
        model = nncf.quantize(core.read_model(self.onnx_file), nncf.Dataset(self._samples))
        steps = ov.preprocess.PrePostProcessor(model)
        steps.input().tensor().set_element_type(ov.Type.u8).set_layout(ov.Layout("NHWC"))
        steps.input().model().set_layout(ov.Layout("NCHW"))
        mean = (255 * self._mean).tolist()
        scale = (255 * self._std).tolist()
        steps.input().preprocess().convert_element_type(ov.Type.f32).mean(mean).scale(scale)
        model = steps.build()
        streams = {"PERFORMANCE_HINT": "THROUGHPUT", "NUM_STREAMS": usable_cores()}
        queue = ov.AsyncInferQueue(core.compile_model(model, "CPU", streams), 2 * usable_cores())
        quick = core.compile_model(model, "CPU", {"PERFORMANCE_HINT": "LATENCY"})
        request = quick.create_infer_request()

        def stream(images: Any) -> list[int]:
            found: dict[int, int] = {}

            def record(done: Any, index: int) -> None:
                found[index] = done.output_tensors[0].data.argmax()

            queue.set_callback(record)
            for index, image in enumerate(images):
                queue.start_async(image[None], index)
            queue.wait_all()
            return [int(found[index]) for index in range(len(found))]

        def one_frame(frame: Array) -> int:
            pixels = self._resized(Image.fromarray(frame))
            return int(request.infer(pixels[None])[0].argmax())

        return Contender(
            files=lambda paths: stream(self._resized(Image.open(path)) for path in paths),
            frame=one_frame,
            network=stream,
        )

    def _resized(self, image: Image.Image) -> Array:
        size = self._preprocessing.width, self._preprocessing.height
        image = image if image.mode == "RGB" else image.convert("RGB")
        return np.asarray(image.resize(size, Image.Resampling.BILINEAR))

    def _normalised(self, image: Image.Image) -> Array:
        pixels = (self._resized(image).astype(np.float32) / 255 - self._mean) / self._std
        return np.asarray(pixels.transpose(2, 0, 1)[None])
