"""What a program gives `predict_live`: a source with its options, and frames with its own data."""

import os
from collections.abc import AsyncIterable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

from ... import arguments
from ...errors import RsedgeError
from ...extras import require
from ...imagery.geo.positions import Position, checked_position
from ...imagery.sources import ImageSource
from ...option_groups import documenting_init, takes
from .options import LiveOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..._keywords import LiveSourceKeywords


@dataclass(frozen=True, eq=False)
class Frame:
    """An image of a live source, with what its program knows of it.

    Attributes:
        image: The image, in any of its forms.
        data: Anything at all. Each result of this frame has it as its `data`.
        position: The camera's. With it, this pose takes the place of any tags and telemetry.
        height: The camera's height above the ground, in metres.
        yaw: Where the camera or the top of its picture points, in degrees clockwise from north.
        pitch: The camera's tilt: 0 is level, and -90 straight down.
        roll: Positive with the camera's right side down.
    """

    image: ImageSource
    data: Any = None
    _: KW_ONLY
    position: Position | None = None
    height: float | None = None
    yaw: float | None = None
    pitch: float | None = None
    roll: float = 0.0

    def __post_init__(self) -> None:
        for name in ("height", "yaw", "pitch", "roll"):
            arguments.optional(arguments.number, name, getattr(self, name))
        if self.position is not None:
            place = arguments.instance("position", self.position, Position)
            # A receiver without a fix gives zeros, which is no reason to end a flight's stream.
            arguments.set_fields(self, position=checked_position(place.longitude, place.latitude))


@documenting_init
class LiveSource:
    """A stream or a camera's frames, with options. `predict_live` and `map_flight` take it.

    Nothing is opened until its frames are asked for. A stream needs the `video` extra.

    Args:
        frames: An rtsp://, udp:// or srt:// address, an SDP file, a named pipe, or "-" for standard
            input. Or any iterable of images or of `Frame`s, also an asynchronous one.
        every: Of a stream, take the first frame of each span of so many seconds. By default, all.

    Raises:
        RsedgeError: An argument is wrong, or an extra is missing.

    Example:
        >>> camera = iter([Frame("scenes/forest/forest_001.jpg", data="exposure 17")])
        >>> for _, result in Classifier("bundle").predict_live(LiveSource(camera, duration=60)):
        ...     print(result.data, result.label)
        exposure 17 forest
    """

    @takes(LiveOptions)
    def __init__(
        self,
        frames: str
        | os.PathLike[str]
        | Iterable[ImageSource | Frame]
        | AsyncIterable[ImageSource | Frame],
        *,
        every: float | None = None,
        **options: "Unpack[LiveSourceKeywords]",
    ) -> None:
        from ...video.live.addresses import is_stream, name_of

        # These are for the rest of rsedge, and no part of the public interface.
        self.options = LiveOptions.among(options)
        self.every = arguments.optional(arguments.positive, "every", every)
        self.frames: Any = frames
        self.stream: str | None = None
        if isinstance(frames, (str, os.PathLike)) and is_stream(frames):
            self.stream = os.fsdecode(frames)
        self.name = None if self.stream is None else name_of(self.stream)
        if self.stream is not None:
            require("A stream", "video")
        elif every is not None:
            raise RsedgeError("`every` is for a stream. Let your own source leave frames out.")
        if self.options.mavlink is not None:
            require("`mavlink`", "mavlink")

    def __repr__(self) -> str:
        return f"LiveSource({self.name or self.frames!r})"
