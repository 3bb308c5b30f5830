"""An untrained network as a CPU would run it, to tell its size and time before it is trained."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from onnx import ModelProto, numpy_helper
from torch import nn

from rsedge_export.calibration.assessment import with_unfitted_score
from rsedge_export.checks.samples import Sample
from rsedge_export.graph.editing import GraphView
from rsedge_export.graph.running import observe
from rsedge_export.graph.stages import exit_macs
from rsedge_export.precisions.int8.search import quantise
from rsedge_export.sources.pytorch.module import PixelNetwork, trace
from rsedge_runtime import Preprocessing
from rsedge_runtime.bundle.manifest import CALIBRATION_METHODS

_KNOWN = 10, 192  # the scenes that fit the out-of-distribution score, beyond which it is no larger


@dataclass(frozen=True, kw_only=True)
class Rehearsal:
    graph: ModelProto  # int8-cpu, with the out-of-distribution score
    bytes: int
    macs: int


def traced(network: nn.Module, preprocessing: Preprocessing) -> ModelProto:
    """Its FP32 graph. Fresh layers' equal biases would be merged or dropped, so they get noise."""
    network = copy.deepcopy(network)
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.add_(0.01 * torch.randn(parameter.shape, generator=generator))
    return trace(PixelNetwork(network, preprocessing), preprocessing)


def at_size(graph: ModelProto, size: int) -> ModelProto:
    """For square images of another size, if only its normalisation depends on theirs."""
    resized = ModelProto()
    resized.CopyFrom(graph)
    del resized.graph.value_info[:]
    _, height, width, bands = resized.graph.input[0].type.tensor_type.shape.dim
    if (height.dim_value, width.dim_value) == (size, size):
        return graph
    rows = {name for node in GraphView(graph).nodes[:3] for name in node.input}
    for tensor in resized.graph.initializer:
        if tensor.name in rows and list(tensor.dims) == [width.dim_value, bands.dim_value]:
            row = np.tile(numpy_helper.to_array(tensor)[0], (size, 1))
            tensor.CopyFrom(numpy_helper.from_array(row, tensor.name))
    height.dim_value = width.dim_value = size
    return resized


def rehearse(graph: ModelProto, preprocessing: Preprocessing, training_images: int) -> Rehearsal:
    sample = Sample("generated", preprocessing.extremes)
    extents = observe(graph, sample.pixels)
    layouts = quantise(graph, sample, sample, extents, CALIBRATION_METHODS[0], max_drop=math.inf)
    known = int(np.clip(training_images, *_KNOWN))
    deployed = with_unfitted_score(layouts["cpu"].model, sample.pixels, known)
    return Rehearsal(
        graph=deployed,
        bytes=deployed.ByteSize(),
        macs=exit_macs(graph, extents)[-1],
    )
