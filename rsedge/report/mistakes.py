"""A model's worst mistakes, each with a thumbnail of its image."""

import base64
import io
from dataclasses import dataclass

from rsedge_runtime import RsedgeError
from rsedge_runtime.imagery.open import thumbnail
from rsedge_runtime.inference.evaluation import Mistake

_THUMBNAIL_SIDE = 160


@dataclass(frozen=True, kw_only=True)
class MistakeCard:
    label: str
    predicted: str
    confidence: float
    file_name: str
    thumbnail: str | None  # a JPEG, in Base64
    placeholder: str  # what is shown without one

    @classmethod
    def of(cls, mistake: Mistake, thumbnails: bool) -> "MistakeCard":
        file_name = mistake.path.replace("\\", "/").rpartition("/")[2]
        return cls(
            label=mistake.label,
            predicted=mistake.predicted,
            confidence=mistake.confidence,
            file_name=file_name,
            thumbnail=_encoded_thumbnail(mistake.path) if thumbnails else None,
            placeholder="not on this machine" if thumbnails else file_name,
        )


def _encoded_thumbnail(path: str) -> str | None:
    try:
        picture = thumbnail(path, _THUMBNAIL_SIDE)
    except RsedgeError:  # the result came from another machine
        return None
    file = io.BytesIO()
    picture.save(file, "JPEG", quality=85)
    return base64.b64encode(file.getvalue()).decode()
