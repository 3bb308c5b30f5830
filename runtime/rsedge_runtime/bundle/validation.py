"""A graph's answers for the validation set. A classifier reads its thresholds off them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

from ..tasks.base import Array, Marks
from .folder import Bundle, Logits, pack_arrays
from .manifest import Graph, Manifest

NEEDS_UNSEEN = (
    "Export with unseen scenes as `calibration`, and name those that trained the model with "
    '`trained_on`, or give `trained_on="none"` if `calibration` has none of them. For a run, train '
    "with a larger `val_ratio`."
)

_TRUTH = "truth"


@dataclass(frozen=True)
class ValidationAnswers:
    """Each array is exits x images. The novelty's may be other images, or more views of them."""

    logits: Logits | None = None  # of labelled scenes, before any temperature
    novelty: Array | None = None  # each stage's own
    confidence: Array | None = None  # beside the novelty, which decides where an image leaves


def more_scenes(manifest: Manifest) -> str:
    """How the bundle gets a larger validation set."""
    if manifest.patch is None:
        return NEEDS_UNSEEN
    return "A patched bundle's are the labels of its patch, so run `adapt` with more of them."


def pack_validation_answers(truth: Marks | None, graphs: Mapping[str, ValidationAnswers]) -> bytes:
    arrays = {f"{name}.{key}": x for name, each in graphs.items() for key, x in vars(each).items()}
    return pack_arrays({key: x for key, x in (arrays | {_TRUTH: truth}).items() if x is not None})


def read_validation_answers(bundle: Bundle, graph: Graph) -> ValidationAnswers:
    keys = [f"{graph.name}.{field.name}" for field in fields(ValidationAnswers)]
    return ValidationAnswers(*_read(bundle, *keys))


def read_truth(bundle: Bundle) -> Marks | None:
    """The labels of the scenes behind `ValidationAnswers.logits`."""
    return _read(bundle, _TRUTH)[0]


def _read(bundle: Bundle, *names: str) -> list[Array | None]:
    validation = bundle.manifest.validation
    return bundle.arrays(validation.answers, *names) if validation else [None] * len(names)
