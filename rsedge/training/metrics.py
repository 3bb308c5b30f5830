"""What a run's metrics.json holds."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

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
    """

    settings: Settings
    training_images: int
    hardware: str
    history: tuple[Epoch, ...]
    repeats: Repeats | None = None
    leaked_images: int | None = None
    unlabelled_images: int | None = None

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
