"""What a run's metrics.json holds."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsedge.runs import METRICS
from rsedge.training.config import Settings
from rsedge_runtime import RsedgeError
from rsedge_runtime.inference.evaluation import RESULT_FORMAT_VERSION, Evaluation
from rsedge_runtime.storage import records
from rsedge_runtime.storage.outputs.files import new_file


@dataclass(frozen=True)
class Epoch:
    """One epoch of training.

    Attributes:
        epoch: Its number, from 1.
        loss: The mean on the augmented training images.
        accuracy: On the same images.
        seconds: How long it took.
        validation: After some epochs, the accuracy or mAP on up to 256 validation images.
    """

    epoch: int
    loss: float
    accuracy: float
    seconds: float
    validation: float | None = None


@dataclass(frozen=True)
class Repeats:
    """The test accuracy over several seeds.

    Attributes:
        seeds: Those that were trained.
        accuracies: Each one's.
        mean: Of those.
        std: Their sample standard deviation.
    """

    seeds: tuple[int, ...]
    accuracies: tuple[float, ...]
    mean: float
    std: float

    @classmethod
    def of(cls, runs: Sequence["Metrics"]) -> "Repeats":
        seeds, accuracies = zip(*((run.settings.seed, run.accuracy) for run in runs), strict=True)
        return cls(seeds, accuracies, statistics.mean(accuracies), statistics.stdev(accuracies))


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """A model that a search considered.

    Attributes:
        model: Its network's name.
        options: That network's.
        image_size: The side of its input.
        ms: The mean time of one core from a file to its label, in INT8.
        mb: The size of its INT8 graphs for CPUs.
        passed_on: Of a cascade, the share of the images that go on to the large network.
        budget: The same as a `budget`, which its bundle has by default.
        threshold: Of the chosen cascade, the confidence in FP32 up to which an image goes on.
        epochs: How long it was trained.
        agreement: The chance that it answers as the large network does, on views of the validation
            images. The large network itself has none.
        accuracy: On the test images, in FP32. Only the large network and the chosen model have one.
    """

    model: str
    options: dict[str, Any]
    image_size: int
    ms: float
    mb: float
    passed_on: float | None = None
    budget: float | None = None
    threshold: float | None = None
    epochs: int | None = None
    agreement: float | None = None
    accuracy: float | None = None

    @property
    def network(self) -> str:
        """Its name and options."""
        return " ".join([self.model, *(f"{name}={x}" for name, x in self.options.items())])


@dataclass(frozen=True, kw_only=True)
class Search:
    """How the best model within a limit was found.

    Attributes:
        max_ms: The limit on its time.
        max_mb: The limit on its size.
        large: The network that taught the others.
        trials: Those that were ranked by a short training.
        chosen: The run's model, which is `large` if that fits.
    """

    max_ms: float | None = None
    max_mb: float | None = None
    large: Candidate
    trials: tuple[Candidate, ...] = ()
    chosen: Candidate


@dataclass(frozen=True, kw_only=True)
class Metrics(Evaluation):
    """A run's `Evaluation` on its test set, and how the network was trained.

    Attributes:
        settings: With the choices that the model and the recipe made.
        training_images: How many trained it.
        hardware: The device, and the type of its mixed precision.
        history: Each epoch's loss and accuracy.
        repeats: With several seeds, their accuracies.
        leaked_images: How many of its test images repeat a training image. Only a run of an
            earlier release can have any, since they are left out of the score.
        unlabelled_images: How many unlabelled ones trained it too.
        search: With a limit, the candidates. If a cascade was chosen, the figures on the test set
            are the cascade's, and the training is that of its large network.
    """

    settings: Settings
    training_images: int
    hardware: str
    history: tuple[Epoch, ...]
    repeats: Repeats | None = None
    leaked_images: int | None = None
    unlabelled_images: int | None = None
    search: Search | None = None

    def write(self, run: Path) -> None:
        with new_file(run / METRICS, overwrite=True) as staging:
            staging.write_text(records.dumps(self, RESULT_FORMAT_VERSION), encoding="utf-8")

    @classmethod
    def read(cls, run: Path) -> "Metrics":
        try:
            return records.loads(cls, (run / METRICS).read_bytes(), RESULT_FORMAT_VERSION)
        except records.NewerFormatError as error:
            raise RsedgeError(f"{run / METRICS} {error}") from error
        except ValueError as error:
            raise RsedgeError(f"{run / METRICS} is damaged ({error}). Train it again.") from error
