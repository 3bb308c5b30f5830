"""The images on which one network is calibrated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from onnx import ModelProto

from rsedge_export.checks.samples import Sample, load_sample
from rsedge_export.graph.running import run
from rsedge_export.splits import ValidationSplit
from rsedge_runtime import Preprocessing
from rsedge_runtime.imagery.corruptions.failed_frames import corrupted_frames
from rsedge_runtime.imagery.preprocessing import Pixels
from rsedge_runtime.tasks import Task

_ENOUGH_VIEWS = 512
_PROBED = 48
_MOST_CONFIDENCE_LOST = 0.03  # the confidence that turning an image may cost, on average


@dataclass(frozen=True)
class ValidationSamples:
    known: Pixels | None
    views: Sample  # of the validation set: first as it is, and then turned and mirrored
    scenes: int  # in the validation set

    @classmethod
    def load(
        cls,
        split: ValidationSplit,
        task: Task,
        classes: Sequence[str],
        preprocessing: Preprocessing,
        with_known: bool,
    ) -> "ValidationSamples":
        reader = split.reader
        known = reader.read(split.known, preprocessing) if with_known and split.known else None
        validation = load_sample("held-out", split.scenes, task, classes, preprocessing, reader)
        return cls(known=known, views=validation, scenes=len(validation))

    @cached_property
    def corrupted(self) -> Pixels:
        assert self.known is not None
        return corrupted_frames(self.known)

    def is_rotation_invariant(self, stages: Sequence[ModelProto], exact: bool = False) -> bool:
        """Whether the network is as sure of turned images, as one of overhead imagery is."""
        pixels = self.views.pixels[:_PROBED]
        logits = run(stages, np.concatenate([pixels, turned_views(pixels)[1]]), exact=exact)[-1]
        upright, turned = self.views.task.confidence(logits).reshape(2, -1).mean(axis=1)
        return bool(upright - turned <= _MOST_CONFIDENCE_LOST)

    def with_views(self, is_rotation_invariant: bool) -> "ValidationSamples":
        """A small set gives finer thresholds so."""
        views = turned_views(self.views.pixels)
        if not is_rotation_invariant:
            views = [views[0], views[2]]  # as they are, and mirrored
        views = views[: max(_ENOUGH_VIEWS // self.scenes, 1)]
        truth = self.views.truth
        if truth is not None:
            truth = np.tile(truth, (len(views), 1))
        pixels = np.concatenate(views) if views[1:] else views[0]
        return replace(self, views=replace(self.views, pixels=pixels, truth=truth, scenes=()))


def turned_views(pixels: Pixels) -> list[Pixels]:
    """As they are, upside down, mirrored, and the rest of the eight."""
    views = [pixels[:, ::down, ::across] for across in (1, -1) for down in (1, -1)]
    return views + [view.swapaxes(1, 2) for view in views if view.shape[1] == view.shape[2]]
