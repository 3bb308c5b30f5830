"""Small models from elsewhere, and what their own libraries answer."""

import io
import warnings

import numpy as np
import onnx
import timm
import torch
from PIL import Image
from torch import nn

from rsedge_runtime import Classifier

COLOURS = ("red", "green", "blue")
NAMES = ("--classes", ",".join(COLOURS))
PLAIN = ("--mean", "0,0,0", "--std", "1,1,1")
TINY = ("--model", "timm:test_resnet.r160_in1k", "--image-size", 32, *NAMES)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def brightest(x):
    """Logits that name the strongest channel of an NCHW batch from 0 to 1."""
    return 16 * x.mean((2, 3)) - 8


def write_onnx(path, network, shape=(1, 3, 32, 32), dtype=torch.float32, metadata=(), **options):
    module = network if isinstance(network, nn.Module) else Function(network)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"dynamo": False, "verbose": False, "external_data": False} | options
        torch.onnx.export(module.eval(), (torch.zeros(shape, dtype=dtype),), path, **options)
    if metadata:
        onnx.helper.set_model_props(model := onnx.load(path), metadata)
        onnx.save(model, path)
    return path


def traced_quickly(module, example, input_names, output_names, dynamic_shapes):
    """Stands in for PyTorch's exporter, which takes seconds, with its older one."""
    axes = {name: {0: "batch"} for name in (*input_names, *output_names)}
    names = {"input_names": input_names, "output_names": output_names, "dynamic_axes": axes}
    torch.onnx.export(
        module, example, file := io.BytesIO(), opset_version=17, dynamo=False, **names
    )
    return onnx.load_from_string(file.getvalue())


def lively(network, seed=0):
    """With weights whose answers depend on the picture, as those of a new network hardly do."""
    torch.manual_seed(seed)
    for layer in network.modules():
        if isinstance(layer, (nn.BatchNorm2d, nn.Linear, nn.Conv2d)):
            layer.reset_parameters()
    with torch.no_grad():
        *_, last = (x for x in network.modules() if isinstance(x, (nn.Linear, nn.Conv2d)))
        last.weight *= 8
    return network.eval()


def tiny(seed=0, classes=3, **options):
    return lively(timm.create_model("test_resnet", num_classes=classes, **options), seed)


def under(prefix, network):
    return {prefix + key: tensor for key, tensor in network.state_dict().items()}


def slightly_changed(network):
    """The raw weights of an EMA that has caught up with them."""
    state = network.state_dict()
    return {key: 1.05 * tensor if tensor.ndim > 1 else tensor for key, tensor in state.items()}


def pictures():
    """Not square, and so fine that a pixel's shift or another filter changes them."""
    rng = np.random.default_rng(0)
    shapes = (45, 70), (83, 50), (40, 63), (64, 64)
    return [
        Image.fromarray(rng.integers(0, 256, (*x, 3), np.uint8) // (1 + x[0] % 3)) for x in shapes
    ]


def write_colours(folder, names=COLOURS):
    for name, colour in zip(names, ("#f00", "#0f0", "#00f"), strict=True):
        (folder / name).mkdir(parents=True)
        Image.new("RGB", (32, 32), colour).save(folder / name / "flat.png")
    return folder


def answers(bundle, images=None, **options):
    with Classifier(bundle, **options) as classifier:
        return np.stack([x.probabilities for x in classifier.predict_many(images or pictures())])


def labels(bundle):
    """Of a red, a green and a blue picture."""
    with Classifier(bundle) as classifier:
        flat = [Image.new("RGB", (32, 32), colour) for colour in ("#f00", "#0f0", "#00f")]
        return tuple(result.label for result in classifier.predict_many(flat))


def own_answers(network, transform):
    with torch.no_grad():
        return network(torch.stack([transform(x) for x in pictures()])).softmax(1).numpy()


def timm_transform(network, size=32, **changes):
    config = timm.data.resolve_data_config(
        {"input_size": (3, size, size), **changes}, model=network
    )
    return timm.data.create_transform(**config)
