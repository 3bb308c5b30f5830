"""A ground station's loop: the newest frame of a downlink, and a flag on what is unsure.

    python ground_station.py BUNDLE IMAGE...

The images stand in for a camera that gives OpenCV's BGR frames, 25 a second.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rsedge_runtime import Classifier


def downlink(paths: list[str]) -> Iterator[NDArray[np.uint8]]:
    for path in paths:
        yield np.asarray(Image.open(path).convert("RGB"))[:, :, ::-1]
        time.sleep(1 / 25)


def main(bundle: str, *paths: str) -> None:
    with Classifier(bundle, bgr=True, min_confidence=0.6) as classifier:
        live = classifier.predict_live(downlink(list(paths)), queue_size=2)
        for number, result in live:
            note = "for an operator to check" if result.uncertain else "sure"
            print(f"{result.label}  frame {number}, {result.confidence:.0%}, {note}")
    print(f"{live.dropped} of {live.received} frames were dropped.", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
