"""Use one graph and its metadata, without rsedge: python one_graph.py BUNDLE IMAGE...

This is all that a port to another language has to do. It gives up the runtime's checks, so it takes
the FP32 graph, which is right on every CPU.
"""

import json
import os
import sys

import numpy as np
from PIL import Image, ImageOps

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime

bundle, *paths = sys.argv[1:]

session = onnxruntime.InferenceSession(f"{bundle}/fp32.onnx")
metadata = session.get_modelmeta().custom_metadata_map
classes, expects = json.loads(metadata["classes"]), json.loads(metadata["preprocessing"])

for path in paths:
    image = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
    image = image.resize((expects["width"], expects["height"]), Image.Resampling.BILINEAR)
    (logits,) = session.run(["logits"], {"image": np.asarray(image)[None]})
    print(classes[logits.argmax()], path)
