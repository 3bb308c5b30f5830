"""One training run, from `DATA` to a finished run folder."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import nn

from rsedge.checkpoints import Description, save_checkpoint
from rsedge.models import model_spec
from rsedge.models import weights as starting_weights
from rsedge.models.spec import ModelSpec
from rsedge.runs import CHECKPOINT, METRICS, RUN, write_split
from rsedge.scoring import evaluate_network
from rsedge.training.hardware import detect_hardware, reusing_memory
from rsedge.training.pixels import cache_pixels
from rsedge.training.recipe import fast_recipe
from rsedge.training.settings import RANDOM_WEIGHTS, Settings
from rsedge.training.splits import split
from rsedge.training.trainer import Epoch, Trainer
from rsedge.training.unfinished import Unfinished
from rsedge_runtime import RsedgeError, records
from rsedge_runtime.datasets import Dataset, class_indices, class_names
from rsedge_runtime.errors import first_line
from rsedge_runtime.evaluation import RESULT_FORMAT_VERSION, Evaluation
from rsedge_runtime.progress import log, track


@dataclass(frozen=True)
class Metrics(Evaluation):
    """The test part's evaluation, and how the network was trained."""

    settings: Settings
    training_images: int
    hardware: str
    history: tuple[Epoch, ...]


def train(
    data: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    model: str | None = None,
    weights: str | os.PathLike[str] | None = None,
    train_ratio: float | None = None,
    seed: int | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    image_size: int | None = None,
    recipe: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Metrics:
    """Train on `data` and write the run folder `output`, as `rsedge train` does.

    An argument left at None takes its default or, on `resume`, the value that the run began with.
    """
    if weights is not None and weights != RANDOM_WEIGHTS:
        weights = str(Path(weights).resolve())
    choices = {
        "model": model,
        "weights": weights,
        "train_ratio": train_ratio,
        "seed": seed,
        "epochs": epochs,
        "batch_size": batch_size,
        "image_size": image_size,
        "recipe": recipe,
    }
    given = {name: value for name, value in choices.items() if value is not None}
    work = Unfinished(Path(output))
    resuming = resume and work.resumable
    if resume and not resuming and not overwrite and RUN.matches(work.run):
        raise RsedgeError(
            f"{work.run} is finished, so there is nothing to resume. "
            "To train again, choose another name or add --overwrite."
        )
    RUN.check(work.run, overwrite)
    if work.resumable and not resume and not overwrite:
        raise RsedgeError(
            f"{work.folder} holds an unfinished run. "
            "Add --resume to go on with it, or --overwrite to start again."
        )
    if resume and not resuming:
        log.info("No epoch of %s was saved, so it starts from the beginning.", work.run)

    settings = work.settings(given) if resuming else Settings(**given)  # type: ignore[arg-type]
    dataset = split(Path(data), settings)
    if resuming:
        work.check_scenes(dataset)
    with reusing_memory():
        metrics = _train(dataset, settings, work, resuming)
    work.finish(overwrite)
    return metrics


def _train(dataset: Dataset, settings: Settings, work: Unfinished, resuming: bool) -> Metrics:
    spec = model_spec(settings.model)
    size = settings.image_size or spec.preprocessing.height
    preprocessing = replace(spec.preprocessing, height=size, width=size)
    classes = class_names(dataset.train)
    description = Description(spec.name, spec.size_options(size), classes, preprocessing)
    torch.manual_seed(settings.seed)
    network = _build(spec, description)
    if not resuming:
        _initialise(network, spec, description, settings.weights)

    # The test images too are read now, so that a bad one stops the run before it has cost anything.
    work.folder.parent.mkdir(parents=True, exist_ok=True)
    pixels = cache_pixels(dataset.train + dataset.test, preprocessing, work.folder.parent)
    train_pixels, test_pixels = pixels[: len(dataset.train)], pixels[len(dataset.train) :]

    recipe = fast_recipe(settings, spec, size, len(dataset.train))
    hardware = detect_hardware()
    trainer = Trainer(network, spec, preprocessing, recipe, hardware)
    if resuming:
        trainer.restore(work.state)
        log.info("Resuming after epoch %d.", len(trainer.history))
    else:
        work.begin(settings, dataset)
    log.info(
        "Training %s on %d images of %d classes for %d epochs, on %s.",
        *(spec.name, len(dataset.train), len(classes), recipe.epochs, hardware),
    )
    trainer.fit(train_pixels, class_indices(dataset.train, classes), settings.seed, work.state)

    tested = track(test_pixels, "Testing", len(test_pixels))
    evaluation = evaluate_network(
        network, description, tested, class_indices(dataset.test, classes)
    )
    metrics = Metrics(
        **vars(evaluation),
        settings=replace(
            settings, epochs=recipe.epochs, batch_size=recipe.batch_size, image_size=size
        ),
        training_images=len(dataset.train),
        hardware=str(hardware),
        history=tuple(trainer.history),
    )
    work.clear_result()
    save_checkpoint(work.result / CHECKPOINT, network, description)
    write_split(work.result, dataset)
    (work.result / METRICS).write_text(records.dumps(metrics, RESULT_FORMAT_VERSION), "utf-8")
    return metrics


def _build(spec: ModelSpec, description: Description) -> nn.Module:
    height, width, bands = description.preprocessing.shape
    try:
        network = spec.build(len(description.classes), **description.options)
        with torch.no_grad():
            network.eval()(torch.zeros(1, bands, height, width))
    except (AssertionError, RuntimeError, TypeError, ValueError) as error:
        raise RsedgeError(
            f"{spec.name} can't take images of {height} px ({first_line(error)}). "
            f"Try --image-size {spec.preprocessing.height}."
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
        state = starting_weights.download(spec, description.options)
    else:
        state = starting_weights.read_file(Path(source))
    starting_weights.apply(network, spec, state, source)
    log.info("Starting from %s.", source)
