"""What the runtime costs besides its speed: start-up, memory, and the CPU that it takes at rest.

Each figure comes from a fresh process that imports no more than it needs.
"""

import compileall
import json
import subprocess
import sys
from functools import partial
from operator import truediv
from pathlib import Path
from statistics import median
from timeit import timeit

import rsedge
import rsedge_runtime
from rsedge_runtime.bundle import Bundle

_USUAL = """
import numpy as np, onnxruntime
from PIL import Image
image = Image.open(file).convert("RGB").resize(size, Image.Resampling.BILINEAR)
x = (np.asarray(image, np.float32) / 255 - np.float32(0.45)) / np.float32(0.22)
print(onnxruntime.InferenceSession(model).run(None, {"x": x.transpose(2, 0, 1)[None]})[0].argmax())
"""
_OURS = """
from rsedge_runtime import Classifier
print(Classifier(model).predict(file).exit)
"""
_COMMAND = """
import sys
from rsedge.cli import run
sys.argv[1:] = ["predict", model, file]
run()
"""
_MEMORY = """
import json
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
import json, time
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
    command = [sys.executable, "-c", preamble + code]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def start_up(bundle: Path, plain: Path, file: str, rounds: int) -> dict[str, object]:
    """The life of a process that classifies one file, with no flags."""
    for package in (rsedge, rsedge_runtime):  # as pip has done for the script's libraries
        compileall.compile_dir(package.__path__[0], quiet=2)
    height, width, _ = Bundle.open(bundle).manifest.preprocessing.shape
    programs = {
        "usual script": partial(_run, _USUAL, model=str(plain), file=file, size=(width, height)),
        "Classifier": partial(_run, _OURS, model=str(bundle), file=file),
        "rsedge predict": partial(_run, _COMMAND, model=str(bundle), file=file),
    }
    times: dict[str, list[float]] = {name: [] for name in programs}
    for _ in range(rounds):  # in turns, so that noise slows them alike
        for name, program in programs.items():
            times[name].append(1000 * timeit(program, number=1))
    return {
        name: {
            "ms": round(median(each)),
            "ratio": round(median(map(truediv, each, times["usual script"])), 2),
        }
        for name, each in times.items()
    }


def footprint(bundle: Path, files: list[str], soak: int, rounds: int) -> dict[str, object]:
    model = str(bundle)
    return {
        "peak_mb_by_images": json.loads(_run(_MEMORY, model=model, files=files, n=soak)),
        "share_of_a_core": {
            backend: json.loads(_run(_AT_REST, model=model, files=files, n=rounds, backend=backend))
            for backend in ("cpu", "openvino")
        },
    }
