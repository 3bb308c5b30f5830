"""One experiment: training and testing one network on one split."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

from rsedge.checkpoint import Description, save_checkpoint
from rsedge.evaluation import evaluate_network, logits_of
from rsedge.models import weights
from rsedge.models.spec import ModelSpec
from rsedge.runs import CHECKPOINT, MODEL_LABELLED, RUN, write_split
from rsedge.training.config import RANDOM_WEIGHTS, Settings
from rsedge.training.data.image_cache import ImageCache
from rsedge.training.data.imbalance import shift_biases
from rsedge.training.data.sampler import Examples
from rsedge.training.loop.distributed import ProcessGroup
from rsedge.training.loop.hardware import detect_hardware
from rsedge.training.loop.trainer import Trainer
from rsedge.training.losses import LOSSES
from rsedge.training.metrics import Metrics
from rsedge.training.planning import TrainingPlan, with_unlabelled
from rsedge.training.recipes.base import Recipe
from rsedge.training.self_training.sampler import SelfTraining, write_table
from rsedge.training.supervision import Supervision
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Dataset
from rsedge_runtime.errors import first_line, join_names
from rsedge_runtime.progress import log, track
from rsedge_runtime.tasks import TASKS

_MOST_VALIDATED = 256
_LEAST_FIT = 0.93


class Experiment:
    """Making one checks all its inputs, and writes nothing but nameless files in `scratch`."""

    def __init__(
        self,
        dataset: Dataset,
        unlabelled: Sequence[Path],
        settings: Settings,
        plan: TrainingPlan,
        group: ProcessGroup,
        scratch: Path,
        restoring: bool,
    ) -> None:
        spec, description, weights = plan.spec, plan.description, plan.settings.weights
        self._teaching = teaching = Supervision(plan, group)
        torch.manual_seed(settings.seed)
        self._network = network = _build(spec, description)
        if not restoring:  # the others get rank 0's weights
            group.on_rank_zero(lambda: _initialise(network, spec, description, weights))
            if teaching.teacher is not None and plan.recipe.keeps_classifier:
                teaching.teacher.lend_classifier(network, spec)
        group.share_of(plan.recipe.batch_size)
        self._hardware = detect_hardware()
        material = ImageCache(dataset, description.preprocessing, plan.recipe.source_size, scratch)
        if unlabelled:
            material.add_unlabelled(unlabelled, settings.seed)
            plan = with_unlabelled(plan, settings, len(material.samples))
        self.unlabelled = len(material.samples)
        sizes = plan.recipe.epochs, plan.recipe.batch_size, description.preprocessing.height
        log.debug(
            "Recipe: %s, with %d epochs and batches of %d, at %d px.", settings.recipe, *sizes
        )
        self._dataset, self._material, self._plan = dataset, material, plan
        self._description, self._group, self._restoring = description, group, restoring

    def run(self, state: Path, result: Path) -> None:
        """Train, keeping `state` up to date, and write the run folder `result`."""
        trainer, settings = self._trainer(state.with_suffix(".npy")), self._plan.settings
        if self._restoring:
            trainer.restore(state)
            log.info("Resuming after epoch %d.", len(trainer.history))
        others = f" and {self.unlabelled} unlabelled ones" if self.unlabelled else ""
        log.info(
            "Training %s on %d images of %d classes%s for %d epochs, on %s.",
            *(settings.model, len(self._dataset.train), len(self._description.classes), others),
            *(settings.epochs, self._where),
        )
        self._plan.imbalance.announce()
        trainer.fit(settings.seed, state, self._validate if self._dataset.val else None)
        self._group.on_rank_zero(lambda: self._finish(trainer, result))

    def _trainer(self, kept_features: Path) -> Trainer:
        plan, teaching, material = self._plan, self._teaching, self._material
        task, scenes = TASKS[self._description.task], self._dataset.train
        targets = LOSSES[task.name].targets(task.truth(scenes, self._description.classes))
        pixels = [*material.train, *material.unlabelled]
        examples = Examples(pixels, targets, plan.imbalance.epoch(scenes))
        course = teaching.course(self._network, examples, plan)
        hints = teaching.hints(self._network, material, kept_features)
        where = self._hardware, self._group
        return Trainer(self._network, plan, course, *where, teaching.teacher, hints)

    def _validate(self) -> float:
        step = math.ceil(len(self._dataset.val) / _MOST_VALIDATED)
        sample = self._material.val[::step], self._dataset.val[::step]
        found = evaluate_network(self._network, self._description, *sample)
        return found.mean_average_precision or found.accuracy

    @property
    def _where(self) -> str:
        processes = self._group.world_size
        return str(self._hardware) + (f", in {processes} processes" * (processes > 1))

    def _finish(self, trainer: Trainer, result: Path) -> None:
        network, description, dataset = self._network, self._description, self._dataset
        plan, material = self._plan, self._material
        step = math.ceil(len(dataset.train) / _MOST_VALIDATED)
        logits = np.stack(list(logits_of(network, description, material.train[::step])))
        truth = trainer.task.truth(dataset.train[::step], description.classes)
        _warn_if_underfit(trainer.task.metric, trainer.task.score(logits, truth), plan.recipe)
        if plan.imbalance.is_mended:
            # By the labels' share in the loss, as a teacher has been adjusted itself.
            share = 1 - plan.recipe.teacher_share if trainer.teacher else 1
            shift_biases(network, plan.spec, share * plan.imbalance.shifts(logits))
        pixels = track(material.test, "Testing", len(material.test))
        metrics = Metrics(
            **vars(evaluate_network(network, description, pixels, dataset.test)),
            settings=plan.settings,
            training_images=len(dataset.train),
            hardware=self._where,
            history=tuple(trainer.history),
            leaked_images=0,
            unlabelled_images=self.unlabelled or None,
        )
        _warn_of_lost_classes(metrics)
        with RUN.create(result, overwrite=True) as folder:
            save_checkpoint(folder / CHECKPOINT, network, description)
            write_split(folder, dataset)
            metrics.write(folder)
            if isinstance(course := trainer.course, SelfTraining) and course.labels:
                table = folder / MODEL_LABELLED
                write_table(table, material.samples, course.labels, description.classes)


def _warn_if_underfit(metric: str, score: float, recipe: Recipe) -> None:
    if score < _LEAST_FIT:
        log.warning(
            "The network is underfit: its %s on its own training images is %.0f%%. Unless many "
            "labels are wrong, train longer, as with `epochs=%d`.",
            *(metric, 100 * score, 3 * recipe.epochs),
        )


def _warn_of_lost_classes(result: Metrics) -> None:
    """An accuracy that looks good may hide them."""
    recalls = {name: x for name, x in result.per_class_accuracy.items() if x is not None}
    if lost := [f"{name} ({x:.0%})" for name, x in recalls.items() if x < result.accuracy / 2]:
        log.warning("The recall is poor for %s. Label more of those.", join_names(lost))


def _build(spec: ModelSpec, description: Description) -> nn.Module:
    height, width, bands = description.preprocessing.shape
    try:
        network = spec.create(len(description.classes), **description.options)
        with torch.no_grad():
            network.eval()(torch.zeros(1, bands, height, width))
    except (AssertionError, RuntimeError, TypeError, ValueError) as error:
        raise RsedgeError(
            f"{spec.name} can't take images of {height} px ({first_line(error)}). "
            f"Try `image_size={spec.preprocessing.height}`."
        ) from error
    return network


def _initialise(
    network: nn.Module, spec: ModelSpec, description: Description, source: str | None
) -> None:
    if source == RANDOM_WEIGHTS:
        log.info("Starting from random weights.")
        return
    if source is None:
        source = f"the ImageNet weights of {spec.backbone}"
        state = weights.download(spec, description.options)
    else:
        state = weights.read_file(Path(source))
    weights.apply(network, spec, state, source)
    log.info("Starting from %s.", source)
