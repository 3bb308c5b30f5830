"""How DeepStream's nvinfer feeds and reads a classifier, with ONNX Runtime in TensorRT's place."""

import configparser

import numpy as np
import onnx
from PIL import Image

from rsedge_export.graph.running import open_session, widened


class Nvinfer:
    def __init__(self, folder):
        parser = configparser.ConfigParser(interpolation=None)
        parser.read(folder / "nvinfer.txt")
        self.settings = settings = parser["property"]
        assert (settings["network-type"], settings["network-input-order"]) == ("1", "1")
        self.model = onnx.load(folder / settings["onnx-file"])
        onnx.checker.check_model(self.model, full_check=True)
        self._session = open_session(widened(self.model), 1)
        (self._input,) = self._session.get_inputs()
        self.size = self._input.shape[2], self._input.shape[1]
        lines = (folder / settings["labelfile-path"]).read_bytes().decode().split("\n")
        self._labels = [line.split(";") for line in lines if line]

    def attributes(self, frame):
        """Of an RGB frame that is scaled already: a label and its confidence, by output."""
        grey = np.asarray(Image.fromarray(frame).convert("L"))[:, :, None]
        channels = (frame, frame[:, :, ::-1], grey)[self.settings.getint("model-color-format")]
        x = channels.astype(np.float32) * self.settings.getfloat("net-scale-factor")
        outputs = self._session.run(None, {self._input.name: x[None]})
        assert all(output.dtype == np.float32 and output.ndim == 2 for output in outputs)
        names = [output.name for output in self.model.graph.output]
        return {
            name: (labels[scores.argmax()], float(scores.max()))
            for name, labels, (scores,) in zip(names, self._labels, outputs, strict=True)
            if scores.max() > self.settings.getfloat("classifier-threshold")
        }

    def classify(self, frame):
        return [found for name, found in self.attributes(frame).items() if name != "unknown"]

    def is_unknown(self, frame):
        return "unknown" in self.attributes(frame)
