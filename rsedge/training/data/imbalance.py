"""Making up for rare classes, which a network would otherwise learn to pass over.

Their images are repeated (Gupta et al., "LVIS", CVPR 2019), and the trained classifier's biases are
shifted by the counts (Menon et al., "Long-tail learning via logit adjustment", ICLR 2021).
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from rsedge.models.spec import ModelSpec
from rsedge.training.config import Settings
from rsedge_runtime.datasets import Scenes, class_names
from rsedge_runtime.datasets.dataset import classes_of
from rsedge_runtime.errors import join_names
from rsedge_runtime.progress import log

_RARE = 3  # a class is, if another has so many times its images
_MOST_REPEATS = 10
# Both were measured on held-out UC Merced images.
_FEW_SHOT = 3.0
_MOST_OF_MARGIN = 0.55


@dataclass(frozen=True)
class Imbalance:
    counts: dict[str, int]  # in the order of the logits
    is_multi_label: bool
    is_mended: bool

    @classmethod
    def of(cls, scenes: Scenes, settings: Settings) -> "Imbalance":
        found = Counter(name for scene in scenes for name in classes_of(scene))
        counts = {x: found[x] for x in class_names(scenes)}
        tagged = scenes[0].labels is not None
        is_wanted = settings.balance is None and settings.recipe != "paper" and not tagged
        return cls(counts, tagged, is_wanted and max(found.values()) >= _RARE * min(found.values()))

    def announce(self) -> None:
        most = max(self.counts.values())
        rare = sorted((count, name) for name, count in self.counts.items() if _RARE * count <= most)
        if not rare:
            return
        found = (
            f"Rare classes: {join_names(f'{x} ({n})' for n, x in rare)}, where others have {most}."
        )
        if self.is_multi_label:
            log.info("%s Export sets a threshold for each label.", found)
        elif self.is_mended:
            log.warning(
                "%s Training makes up for that, which trades false alarms for their recall. "
                "To leave them rare, add `balance=False`.",
                found,
            )
        else:
            log.warning("%s The accuracy may hide a poor recall of those.", found)

    def epoch(self, scenes: Scenes) -> NDArray[np.intp]:
        """The indices of the images that an epoch shows."""
        most = max(self.counts.values())
        repeats = {
            name: min(round((most / count) ** 0.5), _MOST_REPEATS) if self.is_mended else 1
            for name, count in self.counts.items()
        }
        return np.repeat(np.arange(len(scenes)), [repeats.get(x.label or "", 1) for x in scenes])

    def shifts(self, logits: NDArray[np.float32]) -> NDArray[np.float32]:
        """What to add to each class's logit, given those of some training images.

        A few images are learnt by heart, so their class needs more than its logarithm. But label
        smoothing bounds the margins, and a shift beyond them gives every image to the rarest class.
        """
        counts = np.array(list(self.counts.values()), np.float32)
        logs = np.log(counts) - _FEW_SHOT / np.sqrt(counts)
        margin = np.median(logits.max(axis=1) - logits[:, logs.argmin()])
        factor = min(1.0, float(_MOST_OF_MARGIN * margin / np.ptp(logs)))
        log.debug("Logit adjustment: the rarest class gains %.2f.", factor * np.ptp(logs))
        return np.asarray(factor * (logs.mean() - logs))


def shift_biases(network: nn.Module, spec: ModelSpec, shifts: NDArray[np.float32]) -> None:
    biases = [
        parameter
        for name, parameter in network.named_parameters()
        if spec.in_classifier(name) and name.endswith("bias") and parameter.shape == shifts.shape
    ]
    if not biases:
        log.warning("%s's classifier has no bias to shift for the rare classes.", spec.name)
    for bias in biases:
        bias.data += torch.from_numpy(shifts).to(bias.device)
