"""ONNX Runtime, on the CPU and on NVIDIA GPUs."""

from . import cpu as cpu
from . import cuda as cuda
