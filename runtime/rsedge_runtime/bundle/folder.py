"""Opening a bundle folder. Nothing is read from it without its checksum being checked."""

import hashlib
import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import arguments
from ..errors import BundleError, join_names
from ..imagery.preprocessing import Pixels, Preprocessing
from ..progress import log
from ..storage.outputs.folders import FolderKind
from ..storage.outputs.inventories import Inventory, as_they_are, listed_in
from ..storage.records import NewerFormatError
from ..tasks import TASKS, Task
from .manifest import NOVELTY_NAME, PRECISIONS, Graph, Manifest, StoredFile

MANIFEST = "manifest.json"
CHECKS = "checks.npz"
ENGINES = "engines"
RESIZER = "resizer.onnx"
VALIDATION = "validation.npz"
_CHECK_IMAGES = ("first_images", "images")
_ENGINE_RECORD = re.compile(r"(?:fp32|fp16|int8)(?:-dla\d+)?-(trt[a-z0-9.-]+?)(\.failed)?\.json")

Logits = NDArray[np.float32]

_MOST_MANIFEST_BYTES = 10**7
_REMEDY = "Copy the whole bundle again, or export it again."


def _recognise(folder: Path) -> Inventory:
    """The manifest has the checksums of its files, and each engine's record those of the engine."""
    inventory = listed_in(folder, MANIFEST)
    for record in folder.glob(f"{ENGINES}/*.json"):
        if (found := _ENGINE_RECORD.fullmatch(record.name)) is None:
            continue
        own = listed_in(folder, f"{ENGINES}/{record.name}")
        # A copy of a record under another name is the user's.
        if own and all(name.startswith(f"{ENGINES}/{record.stem}.") for name in own):
            inventory |= own | as_they_are(folder, [f"{ENGINES}/{found[1]}.timings"])
    return inventory


BUNDLE = FolderKind("bundle", (MANIFEST, CHECKS), _recognise, writes_inventory=False)


class Network(NamedTuple):
    """One of a bundle's networks. It starts from the image, and has a stage for each exit."""

    preprocessing: Preprocessing
    stages: range  # their indices among each graph's


@dataclass(frozen=True)
class Bundle:
    path: Path
    manifest: Manifest  # with only the graphs whose files are there
    identity: str  # the manifest as it was exported, whichever release reads it
    held: Mapping[StoredFile, bytes] = field(default_factory=dict, repr=False, compare=False)
    absent: tuple[Graph, ...] = ()  # those that were exported, and whose files are not there

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Bundle":
        """One that is open already is taken as it is, whatever has become of its folder."""
        if isinstance(path, cls):
            return path
        path = arguments.path("bundle", path)
        if not (path / MANIFEST).is_file():
            raise BundleError(_not_a_bundle(path))
        try:
            if (path / MANIFEST).stat().st_size > _MOST_MANIFEST_BYTES:
                raise ValueError(f"it has over {_MOST_MANIFEST_BYTES:,} bytes")
            manifest = Manifest.from_json(content := (path / MANIFEST).read_bytes())
        except NewerFormatError as error:
            raise BundleError(f"{path} {error}") from error
        except (OSError, ValueError) as error:
            raise BundleError(f"{path / MANIFEST} is damaged: {error}. {_REMEDY}") from error
        present, absent = _what_is_there(path, manifest)
        return cls(path.absolute(), present, _identity(content), absent=absent)

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def checksum(self) -> str:
        """The SHA-256 of its manifest as export writes it. That holds those of all its files."""
        return hashlib.sha256(f"{self.identity}\n".encode(errors="surrogatepass")).hexdigest()

    @property
    def engine_key(self) -> str:
        """The name of its engines' folder in a cache. A patch keeps it, as it keeps the graphs."""
        if self.manifest.patch:
            return self.manifest.patch.engine_key
        return hashlib.sha256(self.identity.encode(errors="surrogatepass")).hexdigest()[:16]

    @property
    def task(self) -> Task:
        return TASKS[self.manifest.task].with_thresholds(self.manifest.label_thresholds)

    @property
    def networks(self) -> tuple[Network, ...]:
        """In the order in which an image meets them. All but the last have one stage."""
        models = self.manifest.inputs
        bounds = [*range(len(models)), len(self.manifest.exit_macs)]
        return tuple(
            Network(preprocessing=model, stages=range(start, stop))
            for model, (start, stop) in zip(models, pairwise(bounds), strict=True)
        )

    @property
    def has_full_range_int8(self) -> bool:
        """Whether it has an INT8 graph that can overflow the fast kernels of x86 without VNNI."""
        return any(x.target == "cpu" and not x.reduced_range for x in self.manifest.graphs)

    @property
    def is_replaced(self) -> bool:
        """Whether its folder has gone, or holds another bundle now."""
        try:
            return _identity((self.path / MANIFEST).read_bytes()) != self.identity
        except (OSError, ValueError):
            return True

    def holding(self, graph: Graph) -> "Bundle":
        """With all in memory that running this graph will ever read, so the folder may change."""
        files = [*graph.files, *self.manifest.shared_files]
        return replace(self, held={stored: self.read(stored) for stored in files})

    def read(self, stored: StoredFile) -> bytes:
        if stored in self.held:
            return self.held[stored]
        file = self.path / stored.file
        try:
            size = file.stat().st_size
            content = file.read_bytes() if size == stored.bytes else b""
        except OSError as error:
            raise self._unreadable(f"{file} can't be read ({error.strerror})") from error
        if size != stored.bytes:
            sizes = f"it has {size:,} bytes, not {stored.bytes:,}"
            raise self._unreadable(f"{file} is damaged: {sizes}")
        if StoredFile.of(stored.file, content) != stored:
            raise self._unreadable(f"{file} is damaged: it doesn't match its checksum")
        return content

    def _unreadable(self, cause: str) -> BundleError:
        if self.is_replaced:
            return BundleError(
                f"{self.path} has been replaced or removed since it was opened. Open it again."
            )
        return BundleError(f"{cause}. {_REMEDY}")

    def default_graph(self, target: str) -> Graph:
        """That of the highest precision, unless it lost too much to be taken unasked."""
        graph = self.graph(min(self.manifest.precisions, key=PRECISIONS.index), target)
        if graph.why_not_default:
            raise BundleError(f"{graph.why_not_default}. {naming_remedy(graph)}")
        return graph

    def graph(self, precision: str, target: str) -> Graph:
        """The graph of this precision in the layout that `target` runs."""
        if precision not in PRECISIONS:
            raise BundleError(f"There is no precision {precision!r}. Use {join_names(PRECISIONS)}.")
        for graph in (*self.manifest.graphs, *self.absent):
            if graph.precision == precision and graph.target in ("any", target):
                if graph in self.absent:
                    raise _missing(self.path, graph.stages)
                return graph
        if precision in self.manifest.precisions:
            names = join_names(graph.name for graph in self.manifest.graphs)
            raise BundleError(
                f"{self.path} was packaged for another device: it has {names}, and not "
                f"{precision}-{target}. Package it for this device, or copy the whole bundle."
            )
        raise BundleError(
            f"{self.path} has no {precision} graph, only {join_names(self.manifest.precisions)}. "
            f"Use one of those, or export again with {precision} among its `precisions`."
        )

    def precisions_for(self, target: str) -> tuple[str, ...]:
        """Those for which `graph` has one."""
        return tuple(x.precision for x in self.manifest.graphs if x.target in ("any", target))

    def require_precision(self, precision: str) -> None:
        """Raise unless it has a graph of this precision, in any layout."""
        if precision not in self.manifest.precisions:
            self.graph(precision, "cpu")

    def check_samples(self, graph: Graph) -> tuple[list[Pixels], Logits]:
        """A few images for each of `Manifest.inputs`, and what the graph gave for them at export.

        The logits are exits x images x classes.
        """
        names = _CHECK_IMAGES[-len(self.manifest.inputs) :]
        *images, logits = self.arrays(self.manifest.checks, *names, graph.name)
        return images, logits

    def check_ood_scores(self, graph: Graph) -> NDArray[np.float32] | None:
        """What the graph's stages gave for the same images, as exits x images."""
        return self.arrays(self.manifest.checks, novelty_key(graph.name))[0]  # type: ignore[no-any-return]

    def check_features(self, graph: Graph) -> NDArray[np.float32] | None:
        """What its last stage gave for the same images, as images x features."""
        return self.arrays(self.manifest.checks, features_key(graph.name))[0]  # type: ignore[no-any-return]

    def arrays(self, stored: StoredFile, *names: str) -> list[Any]:
        """From an .npz file, with None for each that it lacks."""
        with np.load(io.BytesIO(self.read(stored)), allow_pickle=False) as arrays:
            return [arrays[name] if name in arrays else None for name in names]  # noqa: SIM401


def _what_is_there(path: Path, manifest: Manifest) -> tuple[Manifest, tuple[Graph, ...]]:
    """The manifest without the graphs whose files are missing, and those graphs."""

    def has(files: Sequence[StoredFile]) -> bool:
        return all((path / stored.file).is_file() for stored in files)

    if not has(manifest.shared_files):
        raise _missing(path, manifest.shared_files)
    if (features := manifest.features) and features.memory and not has([features.memory]):
        manifest = replace(manifest, features=replace(features, memory=None))  # it is for `adapt`
    if has(manifest.files):
        return manifest, ()
    graphs = tuple(graph for graph in manifest.graphs if has(graph.stages))
    absent = tuple(graph for graph in manifest.graphs if graph not in graphs)
    if not graphs:
        raise _missing(path, absent[0].stages)
    if absent:
        log.info("%s lacks the files of %s.", path, join_names(graph.name for graph in absent))
    present = replace(manifest, graphs=graphs)
    return (present if has(present.files) else without_resizer(present)), absent


def without_resizer(manifest: Manifest) -> Manifest:
    """The CPU then resizes every frame."""
    graphs = tuple(replace(graph, resizer=None) for graph in manifest.graphs)
    return replace(manifest, graphs=graphs, frame_size=None)


def _missing(path: Path, files: Sequence[StoredFile]) -> BundleError:
    paths = [path / stored.file for stored in files]
    file = next((each for each in paths if not each.is_file()), paths[0])
    return BundleError(f"{file} is missing. {_REMEDY}")


def naming_remedy(graph: Graph) -> str:
    return (
        f'To use it all the same, give `precision="{graph.precision}"`. '
        "Or export again with a higher precision."
    )


def _identity(manifest: bytes) -> str:
    return json.dumps(json.loads(manifest), indent=2, ensure_ascii=False)


def novelty_key(graph: str) -> str:
    return f"{graph}.{NOVELTY_NAME}"


def features_key(graph: str) -> str:
    return f"{graph}.features"


def pack_arrays(arrays: Mapping[str, NDArray[Any]], compressed: bool = False) -> bytes:
    buffer = io.BytesIO()
    save = np.savez_compressed if compressed else np.savez
    save(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def pack_check_samples(images: Sequence[Pixels], logits: Mapping[str, Logits]) -> bytes:
    """The content of the check-sample file, given each graph's logits by its name."""
    return pack_arrays({**dict(zip(_CHECK_IMAGES[-len(images) :], images, strict=True)), **logits})


def _not_a_bundle(path: Path) -> str:
    if not path.exists():
        return f"There is no bundle {path}. Give the folder that `rsedge export` wrote."
    if path.suffix == ".safetensors" or (path / "model.safetensors").is_file():
        return f"{path} is not exported yet. Make a bundle of it with `rsedge export`."
    return f"{path} is not a bundle: it has no {MANIFEST}. Give the folder that export wrote."
