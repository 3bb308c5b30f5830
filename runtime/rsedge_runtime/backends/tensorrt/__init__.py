"""TensorRT: building, storing and running engines."""

from . import backend as backend
