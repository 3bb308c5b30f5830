import hashlib

import torch

from rsedge import create_model


def layout(name):
    """A fingerprint of the tensors that a checkpoint of this network holds."""
    with torch.device("meta"):
        state = create_model(name, 6).state_dict()
    shapes = sorted((key, tuple(tensor.shape)) for key, tensor in state.items())
    return hashlib.sha256(repr(shapes).encode()).hexdigest()[:12]
