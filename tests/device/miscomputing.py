"""Ways in which an engine may compute wrongly, by the name of the fault and of the tensor."""

import numpy as np

OF_ONE_TENSOR = {
    "blank input": ("image", np.zeros_like),
    "reversed bands": ("image", lambda x: x[..., ::-1]),
    "bands first": ("image", lambda x: x.transpose(0, 3, 1, 2).reshape(x.shape)),
    "one image for all": ("image", lambda x: x[[0] * len(x)]),
    "wrong scale": ("logits", lambda x: 0.7 * x),
    "shifted classes": ("logits", lambda x: np.roll(x, 1, axis=1)),
    "all unknown": ("novelty", lambda x: np.full_like(x, 12)),
}
_ADDED_TO_OUTPUTS = {"nan": np.nan, "wrong": 50}


def spoilt(name, tensor, faults):
    for fault in faults & OF_ONE_TENSOR.keys():
        target, change = OF_ONE_TENSOR[fault]
        if name == target:
            tensor = np.ascontiguousarray(change(tensor))
    if name in ("logits", "novelty"):
        tensor = tensor + sum(_ADDED_TO_OUTPUTS[x] for x in faults & _ADDED_TO_OUTPUTS.keys())
    return tensor
