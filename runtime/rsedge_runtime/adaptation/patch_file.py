"""A patch as one file: a signature, a JSON header, the head, its answers, and a checksum of all."""

import hashlib
import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..bundle import Bundle, Logits
from ..bundle.folder import pack_arrays
from ..bundle.head import Head
from ..errors import RsedgeError, first_line
from ..storage import records
from ..tasks.base import Array

FORMAT_VERSION = 1
MOST_BYTES = 64 * 10**6  # of the file, and of each of its parts when that is unpacked

_SIGNATURE = b"\x89rsedge patch\r\n"
_CHECKSUM_BYTES = 32
_CHECKS = "checks."
_REMEDY = "Send it again. Nothing has been changed."


@dataclass(frozen=True, kw_only=True)
class Header:
    model: str
    network: str  # as in the manifest's `features`
    follows: str | None  # the checksum of the head that the bundle must have, if it is patched
    added_classes: tuple[str, ...]
    labels: int
    no_unknown: str | None  # why `unknown` is withdrawn, if it is
    head_bytes: int


@dataclass(frozen=True, kw_only=True)
class Patch:
    header: Header
    head: bytes
    logits: Logits  # of labelled scenes, each from a fit without it
    labels: Array
    ood_scores: Array  # likewise; empty if it can't tell unknown scenes
    checks: Mapping[str, Logits]  # of the bundle's check samples, by the graph's name

    def pack(self) -> bytes:
        answers = {
            "logits": self.logits.astype(np.float16),
            "labels": self.labels.astype(np.int16),
            "ood_scores": self.ood_scores.astype(np.float16),
        }
        answers |= {_CHECKS + name: each.astype(np.float16) for name, each in self.checks.items()}
        header = records.dumps(self.header, FORMAT_VERSION, indent=None).encode()
        content = _SIGNATURE + header + b"\n" + self.head + pack_arrays(answers, compressed=True)
        return content + hashlib.sha256(content).digest()


def check_answers(bundle: Bundle, head: Head) -> dict[str, Logits]:
    """What each graph's check samples give with this head, from what they gave at export."""
    answers = {}
    for graph in bundle.manifest.graphs:
        if (features := bundle.check_features(graph)) is not None:
            answers[graph.name] = head.logits(bundle.check_samples(graph)[1][-1], features)
    return answers


def read_patch(path: Path) -> Patch:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise RsedgeError(
            f"{path} can't be read ({error.strerror}). Give the file that `rsedge adapt` wrote."
        ) from error
    return parse_patch(content, path)


def parse_patch(content: bytes, name: object) -> Patch:
    if not _SIGNATURE.startswith(content[: len(_SIGNATURE)]) or len(content) > MOST_BYTES:
        raise RsedgeError(
            f"{name} is not a patch, or was sent as text. Give the file that `rsedge adapt` wrote."
        )
    body = content[:-_CHECKSUM_BYTES]
    if hashlib.sha256(body).digest() != content[-_CHECKSUM_BYTES:]:
        raise RsedgeError(f"{name} is damaged or cut short: its checksum is wrong. {_REMEDY}")
    try:
        return _parse(body.removeprefix(_SIGNATURE))
    except records.NewerFormatError as error:
        raise RsedgeError(f"{name} {error}") from error
    except Exception as error:  # those of zipfile, zlib and numpy have no common base
        raise RsedgeError(f"{name} is damaged ({first_line(error)}). {_REMEDY}") from error


def _parse(body: bytes) -> Patch:
    text, _, rest = body.partition(b"\n")
    header = records.loads(Header, text, FORMAT_VERSION)
    head = rest[: header.head_bytes]
    _arrays(head)
    Head.unpack(head)
    answers = _arrays(rest[header.head_bytes :])
    patch = Patch(
        header=header,
        head=head,
        logits=answers.pop("logits").astype(np.float32),
        labels=answers.pop("labels").astype(np.intp),
        ood_scores=answers.pop("ood_scores").astype(np.float32).ravel(),
        checks={key.removeprefix(_CHECKS): each for key, each in answers.items()},
    )
    scenes, classes = patch.logits.shape
    if patch.labels.shape != (scenes,) or not np.isin(patch.labels, range(classes)).all():
        raise ValueError("its labels don't fit its answers")
    return patch


def _arrays(archive: bytes) -> dict[str, Array]:
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        if sum(member.file_size for member in opened.infolist()) > MOST_BYTES:
            raise ValueError(f"a part of it has over {MOST_BYTES:,} bytes")
    with np.load(io.BytesIO(archive), allow_pickle=False) as stored:
        arrays = dict(stored)
    if not all(np.isfinite(each).all() for each in arrays.values()):
        raise ValueError("it has numbers that are not finite")
    return arrays
