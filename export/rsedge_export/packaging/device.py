"""A bundle with only what one kind of device runs, for a narrow uplink."""

import io
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rsedge_export.packaging.hosted import Hosted
from rsedge_runtime.bundle import BUNDLE, MANIFEST, Bundle
from rsedge_runtime.bundle.folder import naming_remedy, pack_arrays, without_resizer
from rsedge_runtime.bundle.manifest import Graph, Manifest, StoredFile
from rsedge_runtime.progress import log


def cpu_graph(bundle: Bundle, precision: str | None) -> Graph:
    """By default INT8, unless that can overflow on x86 without VNNI."""
    order = ("fp32", "fp16", "int8") if bundle.has_full_range_int8 else ("int8", "fp32", "fp16")
    return _first_of(bundle, "cpu", precision, order)


def jetson_graph(bundle: Bundle, precision: str | None) -> Graph:
    """By default FP16: every TensorRT runs it, as do a DLA and the CPU, and it is the smallest."""
    return _first_of(bundle, "tensorrt", precision, ("fp16", "int8", "fp32"))


def write_for_cpu(hosted: Hosted, target: Path, overwrite: bool) -> list[Path]:
    manifest = without_resizer(replace(hosted.bundle.manifest, graphs=(hosted.graph,)))
    return _write(hosted, manifest, target, overwrite)


def write_for_jetson(hosted: Hosted, target: Path, overwrite: bool) -> list[Path]:
    """INT8 has one layout up to TensorRT 10, and another from 11."""
    whole = hosted.bundle.manifest
    precision = hosted.graph.precision
    graphs = tuple(x for x in whole.graphs if x.precision == precision and x.target != "cpu")
    return _write(hosted, replace(whole, graphs=graphs), target, overwrite)


def _first_of(bundle: Bundle, target: str, named: str | None, order: Sequence[str]) -> Graph:
    if named is not None:
        return bundle.graph(named, target)
    graphs = (bundle.graph(x, target) for x in order if x in bundle.precisions_for(target))
    return next((x for x in graphs if not x.why_not_default), None) or bundle.default_graph(target)


def _write(hosted: Hosted, manifest: Manifest, target: Path, overwrite: bool) -> list[Path]:
    bundle = hosted.bundle
    names = {graph.name for graph in manifest.graphs}
    others = {graph.name for graph in (*bundle.manifest.graphs, *bundle.absent)} - names
    with BUNDLE.create(target, overwrite, BUNDLE.own_files(bundle.path)) as folder:

        def trimmed(stored: StoredFile) -> StoredFile:
            content = _without(others, bundle.read(stored))
            (folder / stored.file).write_bytes(content)
            return StoredFile.of(stored.file, content)

        validation = manifest.validation
        for stored in set(manifest.files) - {manifest.checks, validation and validation.answers}:
            (folder / stored.file).write_bytes(bundle.read(stored))
        manifest = replace(
            manifest,
            model=hosted.options.name or manifest.model,
            checks=trimmed(manifest.checks),
            validation=validation and replace(validation, answers=trimmed(validation.answers)),
        )
        (folder / MANIFEST).write_text(manifest.to_json() + "\n", encoding="utf-8")
    if why := hosted.graph.why_not_default:
        log.warning("%s, so the device won't take it unasked. %s", why, naming_remedy(hosted.graph))
    if not manifest.generated_checks and manifest.verification.part != "generated":
        log.warning(
            "%s holds four of the scenes that the bundle was exported with. Export it again before "
            "you hand it on.",
            target / manifest.checks.file,
        )
    return [*(target / stored.file for stored in manifest.files), target / MANIFEST]


def _without(graphs: Collection[str], archive: bytes) -> bytes:
    """An .npz file, compressed, without the arrays that are named after these graphs."""
    with np.load(io.BytesIO(archive), allow_pickle=False) as arrays:
        kept = {key: arrays[key] for key in arrays if key.partition(".")[0] not in graphs}
    return pack_arrays(kept, compressed=True)
