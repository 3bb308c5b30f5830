import json

import numpy as np


def samples(folder):
    """A plain package's check samples and their answers, read as its README says."""
    checks = json.loads((folder / "checks.json").read_text())
    for sample in checks["samples"]:
        planes = np.fromfile(folder / sample["input"], "<f4").reshape(checks["shape"])
        yield planes, np.array(sample["probabilities"])
