"""Feature distillation: the student learns to foretell what a foundation model sees in an image.

Its features pass through a linear layer, which is thrown away after training (Romero et al.,
"FitNets: Hints for thin deep nets", ICLR 2015).
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

_WEIGHT = 2.0  # beside the labels' loss


class FeatureDistillation(nn.Module):
    def __init__(self, student_features: int, teacher_features: Tensor) -> None:
        """`teacher_features` are each example's, and the same for all its crops and turns."""
        super().__init__()
        self.projection = nn.Linear(student_features, teacher_features.shape[1], bias=False)
        centred = teacher_features - teacher_features.mean(0)
        # No buffer, which distributed training would send round at every step.
        self._targets = centred / centred.std(0).clamp(min=1e-6)

    def forward(self, features: Tensor, indices: Tensor) -> Tensor:
        """The loss of a batch."""
        self._targets = self._targets.to(features.device)
        foretold = self.projection(features).float()
        likeness = functional.cosine_similarity(foretold, self._targets[indices])
        return _WEIGHT * torch.mean(1 - likeness)
