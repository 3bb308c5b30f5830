"""Knowledge distillation: a trained network whose probabilities the new one learns from."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsedge.checkpoint import Description, load_checkpoint
from rsedge.evaluation import normalise
from rsedge.models import model_spec
from rsedge.models.spec import ModelSpec
from rsedge.runs import RUN, checkpoint_path
from rsedge_runtime import RsedgeError
from rsedge_runtime.errors import join_names
from rsedge_runtime.imagery.matching.summary import input_summary


class Teacher:
    def __init__(self, model: Path, student: Description, size: int) -> None:
        """`size` is that of the whole images of which it is shown crops."""
        path = checkpoint_path(model)
        model = path.parent if RUN.matches(path.parent) else path
        self.checkpoint = own = load_checkpoint(path)
        if unknown := [name for name in student.classes if name not in own.classes]:
            raise RsedgeError(
                f"The teacher {model} doesn't know the class {join_names(unknown)}. "
                "Train it on the same data first."
            )
        if not own.preprocessing.is_fed_like(student.preprocessing):
            theirs, ours = (input_summary(x.preprocessing) for x in (own, student))
            raise RsedgeError(
                f"The teacher {model} takes {theirs}, and this run {ours}. "
                "Give both the same `bands`."
            )
        if own.task != student.task:
            raise RsedgeError(
                f"The teacher {model} is {own.task}, and this run {student.task}. "
                "Train it on the same data first."
            )
        self.classes = [own.classes.index(name) for name in student.classes]
        self._zoom = own.preprocessing.height / size
        self._fixed_size = model_spec(own.model).fixed_size

    def lend_classifier(self, student: nn.Module, spec: ModelSpec) -> None:
        """To a network whose own has the same form."""
        own = student.state_dict()
        lent = {
            key: tensor
            for key, tensor in self.checkpoint.network.state_dict().items()
            if spec.in_classifier(key)
        }
        fits = all(key in own and own[key].shape == tensor.shape for key, tensor in lent.items())
        if fits and self.classes == list(range(len(self.checkpoint.classes))):
            student.load_state_dict(lent, strict=False)

    def to(self, device: torch.device) -> None:
        self.checkpoint.network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]

    @torch.no_grad()
    def logits(self, images: Tensor) -> Tensor:
        """For the student's own crops, at the scale that the teacher was trained on."""
        preprocessing = self.checkpoint.preprocessing
        size = preprocessing.height if self._fixed_size else round(images.shape[1] * self._zoom)
        x = normalise(images, preprocessing)
        if size != images.shape[1]:
            x = functional.interpolate(x, size, mode="bilinear", antialias=self._zoom < 1)
        logits: Tensor = self.checkpoint.network(x)
        return logits[:, self.classes].float()
