"""`patch`: a bundle and a patch make a new bundle, with the same graphs and engines."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from .. import arguments
from ..bundle import BUNDLE, ENGINES, MANIFEST, Bundle
from ..bundle.folder import VALIDATION
from ..bundle.head import HEAD, Head
from ..bundle.manifest import AppliedPatch, Graph, Manifest, StoredFile, Validation
from ..bundle.validation import (
    ValidationAnswers,
    pack_validation_answers,
    read_validation_answers,
)
from ..errors import RsedgeError
from .patch_file import Patch, check_answers, read_patch

_UNCHANGED = "Nothing has been changed."
_ROUNDING = 0.01  # of a check sample's logit, and as a share of it


def patch(
    bundle: str | os.PathLike[str],
    file: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Manifest:
    """Write a bundle with a patch applied. The old one stays as it is, as the way back.

    The new one has the old one's graphs and TensorRT engines, so nothing is built again.

    Args:
        bundle: The bundle that the patch was made for, or one that `package` made of that.
        file: The patch that `adapt` wrote.
        output: The bundle folder to write.
        overwrite: Replace the output if it exists.

    Returns:
        The new bundle's manifest.

    Raises:
        BundleError: The bundle is missing or damaged.
        RsedgeError: The patch is damaged, cut short or for another bundle, or the output exists.

    Example:
        >>> report = adapt("deployed", "labelled", "update.patch")
        >>> patch("deployed", "update.patch", "mended").classes[-1]
        'quarry'
    """
    old = Bundle.open(bundle)
    source = arguments.path("file", file)
    target = arguments.path("output", output)
    if target.resolve() == old.path.resolve():
        raise RsedgeError(
            f"{target} is the bundle itself, which is the way back. Name a new folder."
        )
    update = read_patch(source)
    _require_its_bundle(old, update, source)
    _require_its_answers(old, update, source)

    with BUNDLE.create(target, overwrite, chain([source], BUNDLE.own_files(old.path))) as folder:
        new_files = {HEAD: update.head, VALIDATION: _validation_answers(old, update)}
        manifest = _manifest(old, update, new_files[VALIDATION])
        for stored in manifest.files:
            (folder / stored.file).write_bytes(new_files.get(stored.file) or old.read(stored))
        _copy_engines(old, folder)
        (folder / MANIFEST).write_text(manifest.to_json() + "\n", encoding="utf-8")
    return manifest


def _require_its_bundle(bundle: Bundle, update: Patch, source: Path) -> None:
    manifest = bundle.manifest
    header = update.header
    if manifest.features is None or manifest.features.network != header.network:
        raise RsedgeError(
            f"{source} is for another bundle: an export of {header.model!r} whose manifest has the "
            f"network {header.network[:12]}. Run `rsedge adapt` with {bundle.path}. {_UNCHANGED}"
        )
    current = manifest.patch.head.sha256 if manifest.patch else None
    if current == StoredFile.of(HEAD, update.head).sha256:
        raise RsedgeError(f"{bundle.path} has this patch already. {_UNCHANGED}")
    if current != header.follows:
        wanted = "another patch applied first" if header.follows else "no patch applied"
        raise RsedgeError(
            f"{source} is for this model with {wanted}. Give the bundle that `rsedge adapt` was "
            f"run with. {_UNCHANGED}"
        )


def _require_its_answers(bundle: Bundle, update: Patch, source: Path) -> None:
    """Whenever the new bundle is opened, its self-check then ties these to the device's own."""
    shape = 1, len(bundle.manifest.classes) + len(update.header.added_classes)
    try:
        found = check_answers(bundle, Head.unpack(update.head))
        is_right = all(x[:1].shape == shape for x in (update.logits, *found.values())) and all(
            np.allclose(found[name], update.checks[name], _ROUNDING, _ROUNDING)
            for name in found.keys() & update.checks.keys()
        )
    except ValueError:  # its arrays have other shapes
        is_right = False
    if not is_right:
        raise RsedgeError(
            f"With {source}, the check samples of {bundle.path} don't give the answers that it "
            f"records. Run `rsedge adapt` again. {_UNCHANGED}"
        )


def _manifest(bundle: Bundle, update: Patch, answers: bytes) -> Manifest:
    manifest = bundle.manifest
    return replace(
        manifest,
        classes=manifest.classes + update.header.added_classes,
        graphs=_at_full_depth(manifest.graphs),
        validation=Validation(len(update.labels), True, StoredFile.of(VALIDATION, answers)),
        no_unknown=manifest.no_unknown or update.header.no_unknown,
        patch=AppliedPatch(
            head=StoredFile.of(HEAD, update.head),
            labels=update.header.labels,
            network_classes=manifest.network_classes,
            engine_key=bundle.engine_key,
        ),
    )


def _at_full_depth(graphs: Sequence[Graph]) -> tuple[Graph, ...]:
    """The head follows only the last exit, and calibrates its logits itself."""
    return tuple(
        replace(
            graph,
            temperatures=None,
            calibration_error=None,
            operating_points=(),
            auto_budget=None,
            default_budget=None,
        )
        for graph in graphs
    )


def _validation_answers(bundle: Bundle, update: Patch) -> bytes:
    """`keep` goes by the new scenes alone, and `unknown` by the old and the new."""
    graphs = {}
    for graph in bundle.manifest.graphs:
        answers = ValidationAnswers(logits=update.logits[None])
        old = read_validation_answers(bundle, graph).novelty
        if old is not None and not update.header.no_unknown:
            scores = np.concatenate([old.max(axis=0), update.ood_scores])[None]
            answers = replace(answers, novelty=scores, confidence=np.ones_like(scores))
        graphs[graph.name] = answers
    truth = update.labels[:, None] == np.arange(update.logits.shape[1])
    return pack_validation_answers(truth, graphs)


def _copy_engines(bundle: Bundle, folder: Path) -> None:
    """Their records name the graphs' checksums, which stay. Their dates decide between copies."""
    for file in BUNDLE.own_files(bundle.path):
        if file.parent == bundle.path / ENGINES:
            (folder / ENGINES).mkdir(exist_ok=True)
            shutil.copy2(file, folder / ENGINES)
