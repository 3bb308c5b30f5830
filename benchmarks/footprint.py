"""What the runtime costs besides its speed: start-up, memory, and the CPU that it takes at rest.

Each figure comes from a fresh process that imports no more than it needs.
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

from rsedge_runtime.bundle import Bundle

_USUAL = """
import numpy as np, onnxruntime
from PIL import Image
image = Image.open(files[0]).convert("RGB").resize(size, Image.Resampling.BILINEAR)
x = (np.asarray(image, np.float32) / 255 - np.float32(0.45)) / np.float32(0.22)
print(onnxruntime.InferenceSession(model).run(None, {"x": x.transpose(2, 0, 1)[None]})[0].argmax())
"""
# As if `[cpu]` alone were installed, with the backend left to `auto`.
_OURS = """
sys.modules["openvino"] = None
from rsedge_runtime import Classifier
print(Classifier(model).predict(files[0]).exit)
"""
_MEMORY = """
from itertools import cycle, islice
from rsedge_runtime import Classifier
from rsedge_runtime.device.machine import peak_memory_mb
peaks = {}
for done, _ in enumerate(Classifier(model).predict_many(islice(cycle(files), n)), 1):
    if done in (n // 10, n):
        peaks[done] = round(peak_memory_mb())
print(json.dumps(peaks))
"""
_AT_REST = """
from rsedge_runtime import Classifier
classifier = Classifier(model, backend=backend)
shares = {}
list(classifier.predict_many(files[:8]))
time.sleep(0.2)
for name, images in (("idle", [None] * 2), ("twice_a_second", files[:n])):
    used = time.process_time()
    start = time.perf_counter()
    for tick, image in enumerate(images, 1):
        if image:
            classifier.predict(image)
        time.sleep(max(start + tick / 2 - time.perf_counter(), 0))
    shares[name] = round((time.process_time() - used) / (time.perf_counter() - start), 4)
print(json.dumps(shares))
"""


def _run(code: str, **given: object) -> str:
    preamble = "".join(f"{name} = {value!r}\n" for name, value in given.items())
    command = [sys.executable, "-c", f"import json, sys, time\n{preamble}{code}"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def footprint(bundle: Path, plain: Path, images: Path, soak: int, rounds: int) -> dict[str, object]:
    files = sorted(map(str, images.iterdir()))
    model = str(bundle)
    height, width, _ = Bundle.open(bundle).manifest.preprocessing.shape

    def start_up(code: str, model: str) -> float:
        start = time.perf_counter()
        _run(code, model=model, files=files[:1], size=(width, height))
        return 1000 * (time.perf_counter() - start)

    usual = []
    ours = []
    for _ in range(2 * rounds + 1):  # in turns, so that noise slows them alike
        usual.append(start_up(_USUAL, str(plain)))
        ours.append(start_up(_OURS, model))
    ratios = [our_ms / usual_ms for our_ms, usual_ms in zip(ours, usual, strict=True)]
    return {
        "first_label_ms": {
            "usual script": round(statistics.median(usual)),
            "rsedge, cpu": round(statistics.median(ours)),
        },
        "first_label_ratio": round(statistics.median(ratios), 2),
        "peak_mb_by_images": json.loads(_run(_MEMORY, model=model, files=files, n=soak)),
        "share_of_a_core": {
            backend: json.loads(_run(_AT_REST, model=model, files=files, n=rounds, backend=backend))
            for backend in ("cpu", "openvino")
        },
    }
