"""One experiment: training and testing one network on one split."""

import math
from collections.abc import Sequence
from functools import partial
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
from rsedge.training.data.sampler import Examples, Sampler
from rsedge.training.distillation.views import resized
from rsedge.training.loop.distributed import ProcessGroup
from rsedge.training.loop.hardware import detect_hardware
from rsedge.training.loop.supervision import Supervision
from rsedge.training.loop.trainer import Trainer
from rsedge.training.losses import LOSSES
from rsedge.training.metrics import Metrics
from rsedge.training.planning import TrainingPlan, with_unlabelled
from rsedge.training.recipes.base import Recipe
from rsedge.training.self_training.label_propagation import PseudoLabels
from rsedge.training.self_training.loading import UnlabelledImages, load_unlabelled
from rsedge.training.self_training.sampler import SelfTraining, write_table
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
        *,
        plan: TrainingPlan,
        dataset: Dataset,
        unlabelled: Sequence[Path],
        given: Settings,
        group: ProcessGroup,
        scratch: Path,
        restoring: bool,
    ) -> None:
        """`given` are the settings from which the plan was made."""
        self._dataset = dataset
        self._description = plan.description
        self._group = group
        self._restoring = restoring
        self._supervision = Supervision(plan, group)
        torch.manual_seed(given.seed)
        self._network = _build(plan.spec, plan.description)
        if not restoring:  # the others get rank 0's weights
            group.on_rank_zero(partial(_initialise, self._network, plan))
            teacher = self._supervision.teacher
            if teacher is not None and plan.recipe.keeps_classifier:
                teacher.lend_classifier(self._network, plan.spec)
        group.share_of(plan.recipe.batch_size)
        self._hardware = detect_hardware()
        preprocessing = plan.description.preprocessing
        self._cache = ImageCache(dataset, preprocessing, plan.recipe.source_size, scratch)
        self._unlabelled = UnlabelledImages()
        if unlabelled:
            self._unlabelled = load_unlabelled(unlabelled, self._cache, given.seed)
            if not plan.unlabelled:  # a stored plan has counted them
                plan = with_unlabelled(plan, given, len(self._unlabelled.samples))
        self.plan = plan
        log.debug(
            "Recipe: %s, with %d epochs and batches of %d, at %d px.",
            given.recipe,
            plan.recipe.epochs,
            plan.recipe.batch_size,
            preprocessing.height,
        )

    def run(self, state: Path, result: Path) -> None:
        """Train, keeping `state` up to date, and write the run folder `result`."""
        settings = self.plan.settings
        trainer = self._trainer(state.with_suffix(".npy"))
        if self._restoring:
            trainer.restore(state)
            log.info("Resuming after epoch %d.", len(trainer.history))
        unlabelled = len(self._unlabelled.samples)
        log.info(
            "Training %s on %d images of %d classes%s for %d epochs, on %s.",
            settings.model,
            len(self._dataset.train),
            len(self._description.classes),
            f" and {unlabelled} unlabelled ones" if unlabelled else "",
            settings.epochs,
            self._where,
        )
        self.plan.imbalance.announce()
        trainer.fit(settings.seed, state, self._validate if self._dataset.val else None)
        self._group.on_rank_zero(lambda: self._finish(trainer, result))

    def _trainer(self, kept_features: Path) -> Trainer:
        scenes = self._dataset.train
        task = self._description.task
        examples = Examples(
            pixels=[*self._cache.train, *self._unlabelled.pixels],
            targets=LOSSES[task].targets(TASKS[task].truth(scenes, self._description.classes)),
            epoch=self.plan.imbalance.epoch(scenes),
        )
        return Trainer(
            network=self._network,
            plan=self.plan,
            sampler=self._supervision.sampler(self._network, examples, self.plan),
            hardware=self._hardware,
            group=self._group,
            teacher=None if self.plan.recipe.learns_answers else self._supervision.teacher,
            distillation=self._supervision.feature_distillation(
                self._network, self._cache.train, self._unlabelled.pixels, kept_features
            ),
        )

    def _validate(self) -> float:
        step = math.ceil(len(self._dataset.val) / _MOST_VALIDATED)
        found = evaluate_network(
            self._network, self._description, self._cache.val[::step], self._dataset.val[::step]
        )
        return found.mean_average_precision or found.accuracy

    @property
    def _where(self) -> str:
        if self._group.world_size > 1:
            return f"{self._hardware}, in {self._group.world_size} processes"
        return str(self._hardware)

    def _finish(self, trainer: Trainer, result: Path) -> None:
        network = self._network
        description = self._description
        dataset = self._dataset
        plan = self.plan
        step = math.ceil(len(dataset.train) / _MOST_VALIDATED)
        whole = torch.from_numpy(np.array(self._cache.train[::step]))
        fitted = resized(whole, description.preprocessing.height).numpy()
        logits = np.stack(list(logits_of(network, description, fitted)))
        truth = trainer.task.truth(dataset.train[::step], description.classes)
        _warn_if_underfit(trainer.task.metric, trainer.task.score(logits, truth), plan.recipe)
        if plan.imbalance.is_mended:
            # By the labels' share in the loss, as a teacher has been adjusted itself.
            share = 1 - plan.recipe.teacher_share if self._supervision.teacher else 1
            shift_biases(network, plan.spec, share * plan.imbalance.shifts(logits))
        tested = track(self._cache.test, "Testing", len(self._cache.test))
        metrics = Metrics(
            **vars(evaluate_network(network, description, tested, dataset.test)),
            settings=plan.settings,
            training_images=len(dataset.train),
            hardware=self._where,
            history=tuple(trainer.history),
            leaked_images=0,
            unlabelled_images=len(self._unlabelled.samples) or None,
        )
        _warn_of_lost_classes(metrics)
        labels = self._pseudo_labels(trainer.sampler)
        with RUN.create(result, overwrite=True) as folder:
            save_checkpoint(folder / CHECKPOINT, network, description)
            write_split(folder, dataset)
            metrics.write(folder)
            if labels is not None:
                table = folder / MODEL_LABELLED
                write_table(table, self._unlabelled.samples, labels, description.classes)

    def _pseudo_labels(self, sampler: Sampler) -> PseudoLabels | None:
        """A student needed none to learn, but its run must name the images that it saw."""
        if isinstance(sampler, SelfTraining):
            return sampler.labels
        if self._unlabelled.samples:
            return self._supervision.label(self._network, sampler.labelled)
        return None


def _warn_if_underfit(metric: str, score: float, recipe: Recipe) -> None:
    if score < _LEAST_FIT:
        log.warning(
            "The network is underfit: its %s on its own training images is %.0f%%. Unless many "
            "labels are wrong, train longer, as with `epochs=%d`.",
            metric,
            100 * score,
            3 * recipe.epochs,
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


def _initialise(network: nn.Module, plan: TrainingPlan) -> None:
    spec = plan.spec
    source = plan.settings.weights
    if source == RANDOM_WEIGHTS:
        log.info("Starting from random weights.")
        return
    if source is None:
        source = f"the ImageNet weights of {spec.backbone}"
        state = weights.download(spec, plan.description.options)
    else:
        state = weights.read_file(Path(source))
    weights.apply(network, spec, state, source)
    log.info("Starting from %s.", source)
