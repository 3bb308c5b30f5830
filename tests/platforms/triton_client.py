"""python triton_client.py PROTOCOL ADDRESS MODEL IMAGES.npz prints each image's answer, as JSON."""

import json
import sys
from importlib import import_module

import numpy as np
from tritonclient.utils import np_to_triton_dtype

protocol, address, model, file = sys.argv[1:]
triton = import_module(f"tritonclient.{protocol}")
client = triton.InferenceServerClient(address)
answers = []
for pixels in np.load(file).values():
    image = triton.InferInput("image", pixels.shape, np_to_triton_dtype(pixels.dtype))
    answer = client.infer(model, [image.set_data_from_numpy(pixels)])
    found = {x: answer.as_numpy(x) for x in ("label", "confidence", "unknown", "labels", "exit")}
    answers.append({name: value.tolist() for name, value in found.items() if value is not None})
print(json.dumps(answers))
