"""Use one graph and its metadata, without rsedge: python one_graph.py BUNDLE IMAGE...

This is all that a port to another language has to do, unless the model crops; docs/formats.md has
the rule for that. It gives up the runtime's checks, so it takes the FP32 graph, which is right on
every CPU.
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
classes = json.loads(metadata["classes"])
expects = json.loads(metadata["preprocessing"])

if (
    expects.get("crop")
    or expects.get("grey")
    or "bands" in expects
    or expects["resize"] != "bilinear"
):
    sys.exit(f"This example only stretches colour pictures, and the model expects {expects}.")

for path in paths:
    image = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
    image = image.resize((expects["width"], expects["height"]), Image.Resampling.BILINEAR)
    pixels = np.asarray(image)
    if expects.get("bgr"):
        pixels = pixels[:, :, ::-1]
    (logits,) = session.run(["logits"], {"image": pixels[None]})
    print(classes[logits.argmax()], path)
