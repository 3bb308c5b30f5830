"""What a classifier says of a live frame."""

from dataclasses import dataclass, field
from typing import Any

from ..prediction import Prediction

LIVE_KEYS = ("frame", "timestamp", "lag")


@dataclass(frozen=True, eq=False)
class LivePrediction(Prediction):
    """A `Prediction` of a live source. Its `time` is the seconds since that source's first frame.

    Attributes:
        frame: The frame's number, from 0. Those of dropped frames are left out.
        timestamp: When the frame arrived, in seconds since 1970 (UTC).
        lag: The seconds from then until this result was ready.
        data: That of the `Frame` that the source gave.
    """

    frame: int = 0
    timestamp: float = 0.0
    lag: float = 0.0
    data: Any = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, without its `data`.

        Returns:
            The keys and values of its row in the JSON of `rsedge predict`.

        Example:
            >>> camera = iter(["scenes/forest/forest_001.jpg"])
            >>> for _, result in Classifier("bundle").predict_live(camera):
            ...     print(list(result.to_dict())[-3:])
            ['frame', 'timestamp', 'lag']
        """
        return super().to_dict() | {key: getattr(self, key) for key in LIVE_KEYS}
