"""The options of a live source."""

from dataclasses import dataclass

from ...errors import RsedgeError
from ...option_groups import NUMBER, POSITIVE, TEXT, OptionGroup, integer, option
from ..options import degrees


@dataclass(frozen=True, kw_only=True)
class LiveOptions(OptionGroup):
    """How long a live source is followed, and where its telemetry comes from."""

    title = "Live input"

    duration: float | None = option(
        None,
        POSITIVE,
        "How long to go on. By default, until it is stopped or its pipe ends.",
        metavar="SECONDS",
    )
    mavlink: str | None = option(
        None,
        TEXT,
        "Where to get positions from: udp:HOST:PORT to listen on, tcp:HOST:PORT, or a serial port "
        "as DEVICE,BAUD. By default, the stream's KLV gives them.",
        metavar="ADDRESS",
    )
    mavlink_system: int | None = option(
        None, integer(), "The system ID of the aircraft, where several share a link.", metavar="ID"
    )
    mount_pitch: float | None = option(
        None,
        degrees(-180, 90),
        "The tilt of a camera that is fixed to the airframe, and follows its attitude in "
        "`mavlink`. -90 is straight down, with the picture's top towards the nose.",
        metavar="DEGREES",
    )
    video_delay: float | None = option(
        None,
        NUMBER,
        "How much longer a frame takes to arrive than `mavlink` does. By default 0.",
        metavar="SECONDS",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("mavlink_system", "mount_pitch", "video_delay"):
            if self.mavlink is None and getattr(self, name) is not None:
                raise RsedgeError(f"`{name}` is for `mavlink`. Add that.")
