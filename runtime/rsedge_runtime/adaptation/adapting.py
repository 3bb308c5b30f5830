"""`adapt`: new labels make a patch, if a head that is fitted to them is no worse."""

import math
import os
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bundle import BUNDLE, Bundle, Logits
from ..bundle.head import Head
from ..bundle.memory import Memory
from ..datasets import Data, files_of
from ..datasets.loading import raise_unreadable
from ..errors import BundleError, ImageError, RsedgeError, join_names
from ..imagery.preprocessing import Pixels
from ..imagery.preprocessor import Preprocessor
from ..inference.conformal import least_images
from ..inference.postprocess import Thresholds
from ..inference.session import Batch, Session, open_session
from ..option_groups import takes
from ..options import DEFAULT_MAX_MISS, DataOptions, ReadOptions, RunOptions
from ..parallel import ordered_map
from ..progress import log, track
from ..storage.outputs.files import new_file
from ..storage.outputs.naming import file_name, require_format
from ..tasks.base import Array
from .copies import are_copies, checksum, thumbnail
from .fitting import LEAST_TO_CALIBRATE, Examples, Fit, fit_head
from .labels import Labels, read_labels
from .patch_file import Header, Patch, check_answers

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .._keywords import AdaptKeywords

NOT_FOR_ADAPTING = ("budget", "deadline_ms")  # of the running options

_ENOUGH_VIEWS = 1024
_PATCH_BYTES = 64_000
_COARSENESSES = (1, 1.5, 2, 3)  # of the head's numbers, which are tried until a patch is that small
_MOST_STORED_LOGITS = 5000
_MOST_STORED_SCORES = 512
_MOST_FORGOTTEN = 0.05  # of the old validation scenes
_FORGOTTEN_BY_CHANCE = 2  # standard deviations. A patch that lost a point has lost 4 scenes of 42.
_BEYOND_GUESSING = 1.28  # standard deviations, which guessing passes one time in ten


@dataclass(frozen=True)
class Change:
    """The accuracy on some scenes before and after a patch. It was not fitted to any of them.

    Attributes:
        images: How many.
        before: As a fraction of 1.
        after: The same, with the patch.
    """

    images: int
    before: float
    after: float

    @classmethod
    def of(cls, before: Logits, after: Logits, labels: Array) -> "Change":
        shares = (float((each.argmax(axis=1) == labels).mean()) for each in (before, after))
        return cls(len(labels), *shares)

    def __str__(self) -> str:
        return f"from {self.before:.1%} to {self.after:.1%}"


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """What a patch does. Each new scene is scored by a head that was fitted without it.

    Attributes:
        new_scenes: On all the labels, but for any that an earlier patch was fitted to.
        per_class: On those of each class.
        old_scenes: On the bundle's own validation set, if that had labels.
        added_classes: Those that the bundle lacked.
        calibrated: Whether the labels were enough to set the confidence again.
        tells_unknown: Whether the patched bundle marks unknown scenes.
        notes: Sentences on what was withdrawn, and on what the labels leave open.
        bytes: The patch's size.
    """

    new_scenes: Change
    per_class: dict[str, Change]
    old_scenes: Change | None
    added_classes: tuple[str, ...]
    calibrated: bool
    tells_unknown: bool
    notes: tuple[str, ...]
    bytes: int


@takes(RunOptions, DataOptions, ReadOptions, without=NOT_FOR_ADAPTING)
def adapt(
    bundle: str | os.PathLike[str],
    data: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **options: "Unpack[AdaptKeywords]",
) -> Adaptation:
    """Refit a bundle's last layer to a few new labels, and write the change as a patch.

    It needs none of the old images. A label that the model lacks becomes a new class.

    Args:
        bundle: The folder that export, `package` or `patch` wrote. It is not changed.
        data: The new scenes: a folder of class folders, a zip or tar of one, or a table.
        output: The patch to write.
        overwrite: Replace the patch if it exists.

    Returns:
        The accuracy before and after, by cross-validation, and what was withdrawn.

    Raises:
        BundleError: The bundle is missing or damaged, is multi-label, or remembers no scenes.
        RsedgeError: The update would be worse, the data or an argument is wrong, or the output
            exists.

    Example:
        >>> report = adapt("deployed", "labelled", "update.patch")
        >>> report.added_classes, report.per_class["quarry"].before
        (('quarry',), 0.0)
    """
    source = Data.at(data, DataOptions.among(options))
    running = RunOptions.among(options)
    reading = ReadOptions.among(options)
    target = file_name("output", output)
    return adapt_bundle(Bundle.open(bundle), source, target, running, reading, overwrite)


def adapt_bundle(
    bundle: Bundle,
    data: Data,
    target: Path,
    running: RunOptions,
    reading: ReadOptions,
    overwrite: bool,
) -> Adaptation:
    memory = require_memory(bundle)
    require_format(target, (), "a patch has a format of its own")
    labels = read_labels(bundle, data)
    preprocessor = Preprocessor(bundle.manifest.preprocessing, reading, stack=data.stack)
    with new_file(target, overwrite, chain(BUNDLE.own_files(bundle.path), files_of(data))) as file:
        with closing(open_session(bundle, running, embeddings=True)) as session:
            examples, before = _examples(session, preprocessor, labels, memory)
        earlier = session.head
        temperature = earlier.temperature if earlier else (session.graph.temperatures or [1])[-1]
        most_ood_score = Thresholds.of(bundle, session.graph, None).most_ood_score
        classes = len(labels.classes)
        fit = fit_head(memory, examples, classes, temperature, most_ood_score, earlier)
        _require_new_scenes(bundle, fit)
        truth = examples.labels[fit.scored]
        before = before[fit.scored]
        patch, content = _small_patch(bundle, labels, fit, truth)

        new_scenes = Change.of(before, fit.logits, truth)
        old_scenes = _on_old_scenes(memory, earlier, Head.unpack(patch.head))
        _require_no_worse(new_scenes, old_scenes)
        _require_learnt(fit.logits, truth)
        file.write_bytes(content)

    rows = {labels.classes[x]: truth == x for x in sorted(set(truth.tolist()))}
    return Adaptation(
        new_scenes=new_scenes,
        per_class={k: Change.of(before[x], fit.logits[x], truth[x]) for k, x in rows.items()},
        old_scenes=old_scenes,
        added_classes=patch.header.added_classes,
        calibrated=new_scenes.images >= LEAST_TO_CALIBRATE,
        tells_unknown=fit.ood_scores is not None,
        notes=_notes(bundle, patch, new_scenes, old_scenes),
        bytes=len(content),
    )


def require_memory(bundle: Bundle) -> Memory:
    if bundle.task.no_labels is not None:
        raise BundleError(
            f"{bundle.path} is multi-label, and only a model with one class for each scene can be "
            "adapted. Train it again, with the new scenes among the old."
        )
    if bundle.manifest.features is None:
        raise BundleError(
            f"{bundle.path} can't be adapted: it is of an earlier release, or its network doesn't "
            "end in a linear layer. Export it again if it is the former."
        )
    if (memory := Memory.of(bundle)) is None:
        raise BundleError(
            f"{bundle.path} remembers no training scenes, so a patch could not hold its classes. "
            "Copy the whole bundle, or export it with 20 or more scenes as `calibration`."
        )
    return memory


def _examples(
    session: Session, preprocessor: Preprocessor, labels: Labels, memory: Memory
) -> tuple[Examples, Logits]:
    """With the logits that the bundle gives them now."""
    most_views = max(_ENOUGH_VIEWS // len(labels.paths), 1)

    def run(path: Path) -> tuple[Any, ...] | ImageError:
        prepared = session.prepare(path, preprocessor)
        if isinstance(prepared, ImageError):
            return prepared
        inputs = [prepared.pixels, prepared.later()] if prepared.later else [prepared.pixels]
        views = list(map(_views, inputs))
        count = min(most_views, *map(len, views))
        output = session.every_exit(Batch.of([x[:count] for x in views]), concurrent=True)
        scores = np.zeros(count) if output.ood_scores is None else output.ood_scores.max(axis=0)
        pixels = inputs[-1]
        return output.features, output.logits[-1, 0], scores, thumbnail(pixels), checksum(pixels)

    session.prepare_stream()
    each = ordered_map(run, labels.paths, session.threads)
    results = list(track(each, "Embedding", len(labels.paths)))
    raise_unreadable([x for x in results if isinstance(x, ImageError)])
    features, logits, scores, thumbnails, checksums = map(np.stack, zip(*results, strict=True))
    _require_one_label_each(checksums, labels)
    scaled = memory.scaler(features)
    rows = _without_copies(session.bundle, scaled[:, 0], thumbnails, labels)
    before = logits if session.head is None else session.head.logits(logits, features[:, 0])
    examples = Examples(
        features=scaled[rows],
        logits=logits[rows],
        ood_scores=scores[rows],
        labels=labels.indices[rows],
        checksums=checksums[rows],
    )
    return examples, before[rows]


def _views(pixels: Pixels) -> Pixels:
    """As it is, and then mirrored and turned in every way that keeps its shape."""
    views = [pixels[::down, ::across] for down in (1, -1) for across in (1, -1)]
    turned = [view.swapaxes(0, 1) for view in views if view.shape[0] == view.shape[1]]
    return np.stack(views + turned)


def _require_one_label_each(checksums: Array, labels: Labels) -> None:
    """Whoever copies a scene to its true class, and doesn't move it, leaves it a wrong label."""
    firsts: dict[int, int] = {}
    pairs = [(firsts.setdefault(key, row), row) for row, key in enumerate(checksums.tolist())]
    clashes = [
        f"{labels.paths[first]} and {labels.paths[row]}"
        for first, row in pairs
        if labels.indices[first] != labels.indices[row]
    ]
    if clashes:
        lines = join_names(clashes, 10, "\n  ")
        raise RsedgeError(
            f"These are one scene under two labels. Delete the wrong one of each pair:\n  {lines}"
        )


def _without_copies(
    bundle: Bundle, features: Array, thumbnails: Array, labels: Labels
) -> list[int]:
    """A scene that is left out would be recognised by its copy, which flatters the patch."""
    assert bundle.manifest.features is not None
    blocks = len(bundle.manifest.features.blocks)
    rows: list[int] = []
    for row, label in enumerate(labels.indices):
        alike = [other for other in rows if labels.indices[other] == label]
        copies = are_copies(
            features[alike], thumbnails[alike], features[row], thumbnails[row], blocks
        )
        if not copies.any():
            rows.append(row)
    if len(rows) < 2:
        raise RsedgeError("The labelled scenes are near copies of one. Give different scenes.")
    if left_out := len(features) - len(rows):
        log.info("Leaving out %d near copies of other scenes.", left_out)
    return rows


def _small_patch(bundle: Bundle, labels: Labels, fit: Fit, truth: Array) -> tuple[Patch, bytes]:
    manifest = bundle.manifest
    assert manifest.features is not None
    no_unknown = None
    if fit.ood_scores is None and manifest.tells_unknown:
        no_unknown = (
            f"its patch had fewer than {LEAST_TO_CALIBRATE} labels. Adapt the bundle that has no "
            "patch, with more."
        )
    rows = _spread(len(truth), max(_MOST_STORED_LOGITS // len(labels.classes), 100))
    scores = np.zeros(0) if fit.ood_scores is None else np.sort(fit.ood_scores, axis=None)
    for coarseness in _COARSENESSES:
        head = fit.head.pack(coarseness)
        header = Header(
            model=manifest.model,
            network=manifest.features.network,
            follows=manifest.patch.head.sha256 if manifest.patch else None,
            added_classes=labels.classes[len(manifest.classes) :],
            labels=len(truth),
            no_unknown=no_unknown,
            head_bytes=len(head),
        )
        patch = Patch(
            header=header,
            head=head,
            logits=fit.logits[rows],
            labels=truth[rows],
            ood_scores=scores[_spread(len(scores), _MOST_STORED_SCORES)],
            checks=check_answers(bundle, Head.unpack(head)),
        )
        if len(content := patch.pack()) < _PATCH_BYTES:
            break
    return patch, content


def _spread(count: int, most: int) -> Array:
    """Up to `most` indices below `count`, at equal steps."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def _on_old_scenes(memory: Memory, earlier: Head | None, head: Head) -> Change | None:
    if not len(memory.held_out_labels):
        return None
    logits = memory.logits[memory.held_out]
    features = memory.features[memory.held_out] / memory.scaler.gain + memory.scaler.centre
    before = logits if earlier is None else earlier.logits(logits, features)
    return Change.of(before, head.logits(logits, features), memory.held_out_labels)


def _require_new_scenes(bundle: Bundle, fit: Fit) -> None:
    if not fit.scored.any():
        raise RsedgeError(
            f"{bundle.path} has a patch that was fitted to all these scenes. Add new ones, or to "
            "correct their labels, adapt the bundle that has no patch."
        )
    if not fit.scored.all():
        log.info("Not scoring the %d scenes that the bundle's patch has learnt.", sum(~fit.scored))


def _require_no_worse(new: Change, old: Change | None) -> None:
    if new.after < new.before:
        raise RsedgeError(
            f"The update is worse, so no patch is written: on the {new.images} labels, by "
            f"cross-validation, the accuracy goes {new}. Correct any wrong labels, or add more, "
            "above all of scenes that the model gets wrong."
        )
    if old is None:
        return
    forgotten = round((old.before - old.after) * old.images)
    allowed = _MOST_FORGOTTEN * old.images
    if forgotten > allowed + _FORGOTTEN_BY_CHANCE * math.sqrt(allowed):
        raise RsedgeError(
            f"The update is worse, so no patch is written: on the bundle's {old.images} validation "
            f"scenes, the accuracy goes {old}. Correct any labels that contradict the model's "
            "classes, or train again if a class is to mean something else."
        )


def _require_learnt(logits: Logits, labels: Array) -> None:
    """Labels that are given at random gain too, as the head learns which classes occur at all."""
    classes, counts = np.unique(labels, return_counts=True)
    classes = classes[counts > 1]
    counts = counts[counts > 1]
    if len(classes) < 2:
        return
    recall = np.mean([(logits[labels == x].argmax(axis=1) == x).mean() for x in classes])
    chance = 1 / len(classes)
    deviation = math.sqrt(chance * (1 - chance) * (1 / counts).sum()) / len(classes)
    if recall <= chance + _BEYOND_GUESSING * deviation:
        raise RsedgeError(
            f"The update is no better than guessing, so no patch is written: its mean recall is "
            f"{recall:.0%}, over {len(classes)} classes. Correct any wrong labels, or add more."
        )


def _notes(bundle: Bundle, patch: Patch, change: Change, old: Change | None) -> tuple[str, ...]:
    needed = least_images(DEFAULT_MAX_MISS)
    notes = []
    if change.before == 1:
        notes.append("Every label is what the model says already. Check that a person mended them.")
    if old and old.before - old.after > _MOST_FORGOTTEN:
        notes.append(
            f"On {old.images} validation scenes, that loss may be chance. If the old scenes "
            "matter, compare the two bundles on more of them."
        )
    if change.images < LEAST_TO_CALIBRATE:
        withdrawn = ", and unknown scenes are no longer marked" if patch.header.no_unknown else ""
        notes.append(
            f"With fewer than {LEAST_TO_CALIBRATE} labels, the confidence is not calibrated for "
            f"the new scenes{withdrawn}."
        )
    if np.bincount(patch.labels).max() < needed:
        notes.append(
            f"`keep` now goes by these labels. At the default `max_miss` it needs {needed} of the "
            "wanted classes together, and is refused with fewer."
        )
    labelled = Head.unpack(patch.head).prototypes.labels
    if others := [name for x, name in enumerate(bundle.manifest.classes) if x not in labelled]:
        notes.append(
            f"No label is of {join_names(others)}. Among the new scenes, the patch may find those "
            "classes less often than before, so label any that occur there."
        )
    if len(bundle.manifest.exit_macs) > 1:
        notes.append("Only the last exit is refitted, so the patched bundle runs at full depth.")
    return tuple(notes)
