"""The options that say what a picture's tags don't."""

from dataclasses import dataclass

from .. import arguments
from ..errors import RsedgeError
from ..option_groups import NUMBER, POSITIVE, SWITCH, Kind, OptionGroup, option


def degrees(low: float, high: float) -> Kind:
    def check(name: str, value: object) -> float:
        kind = f"an angle from {low:g} to {high:g} degrees"
        return float(arguments.number(name, value, lambda angle: low <= angle <= high, kind))

    return Kind(float, check, low=low, high=high)


@dataclass(frozen=True, kw_only=True)
class CameraOptions(OptionGroup):
    """Each replaces what the tags or the telemetry say, in every picture."""

    title = "Camera and pose, in place of the tags"

    fov: float | None = option(
        None, degrees(0.01, 170), "The field of view across a picture's width.", metavar="DEGREES"
    )
    flight_height: float | None = option(
        None, POSITIVE, "The camera's height above the ground.", metavar="M"
    )
    ground_altitude: float | None = option(
        None,
        NUMBER,
        "The ground's altitude, which is taken from each picture's own to give its height.",
        metavar="M",
    )
    camera_pitch: float | None = option(
        None,
        degrees(-180, 90),
        "The camera's tilt: 0 is level, and -90 straight down.",
        metavar="DEGREES",
    )
    camera_yaw: float | None = option(
        None,
        degrees(-360, 360),
        "Where the camera or the top of its picture points, clockwise from north.",
        metavar="DEGREES",
    )
    yaw_from_course: bool = option(False, SWITCH, "The camera points along the flight's track.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.flight_height is not None and self.ground_altitude is not None:
            raise RsedgeError(
                "`flight_height` and `ground_altitude` both set the height. Give one."
            )
        if self.camera_yaw is not None and self.yaw_from_course:
            raise RsedgeError("`camera_yaw` and `yaw_from_course` both set the yaw. Give one.")
