"""Writing the frames that are worth keeping, with their times and positions."""

from datetime import datetime, timezone
from pathlib import Path

from PIL import ExifTags, Image
from PIL.TiffImagePlugin import IFDRational

from ...errors import RsedgeError
from ...flight.geotag import Geotag
from ...flight.live.arrivals import Arrival
from ...imagery.geo.positions import Position
from ...storage.outputs.staging import temp_path

_QUALITY = 95
_GPS = ExifTags.GPS
_SECOND_PARTS = 10_000  # of a second of arc, which is 3 mm


class KeptFrames:
    """A folder of JPEG files. They are named by their times, so no run replaces another's."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise RsedgeError(f"{folder} is a file. Give a folder for the kept frames.")
        self._folder = folder
        self.count = 0
        trial = temp_path(folder / "trial")  # which fails now, and not in the air
        trial.touch()
        trial.unlink()

    def add(self, number: int, arrival: Arrival) -> Path:
        """The file appears whole. It isn't synced, which a card can't do for every frame."""
        moment = datetime.fromtimestamp(arrival.timestamp, timezone.utc)
        name = f"{moment:%Y%m%dT%H%M%S}.{moment.microsecond // 1000:03}Z_{number:06}.jpg"
        target = self._folder / name
        staging = temp_path(target)
        try:
            tags = _exif(moment, arrival.geotag or Geotag())
            Image.fromarray(arrival.image).save(staging, "JPEG", quality=_QUALITY, exif=tags)
            staging.replace(target)
        finally:
            staging.unlink(missing_ok=True)
        self.count += 1
        return target


def _exif(moment: datetime, geotag: Geotag) -> Image.Exif:
    tags = Image.Exif()
    tags[ExifTags.IFD.Exif] = {
        ExifTags.Base.DateTimeOriginal: f"{moment:%Y:%m:%d %H:%M:%S}",
        ExifTags.Base.SubsecTimeOriginal: f"{moment.microsecond // 1000:03}",
        ExifTags.Base.OffsetTimeOriginal: "+00:00",
    }
    if (position := geotag.position or geotag.centre) is None:
        return tags
    gps = {_GPS.GPSVersionID: bytes([2, 3, 0, 0])} | _coordinates(position, _GPS.GPSLatitudeRef)
    if (place := geotag.place()) is not None and place.located == "ground":
        gps |= _coordinates(place.position, _GPS.GPSDestLatitudeRef)
    if geotag.altitude is not None:
        gps[_GPS.GPSAltitudeRef] = bytes([geotag.altitude < 0])
        gps[_GPS.GPSAltitude] = IFDRational(round(100 * abs(geotag.altitude)) % 2**32, 100)
    tags[ExifTags.IFD.GPSInfo] = gps
    return tags


def _coordinates(position: Position, first_tag: int) -> dict[int, object]:
    values = (
        "S" if position.latitude < 0 else "N",
        _sexagesimal(position.latitude),
        "W" if position.longitude < 0 else "E",
        _sexagesimal(position.longitude),
    )
    return dict(enumerate(values, first_tag))


def _sexagesimal(angle: float) -> tuple[IFDRational, ...]:
    minutes, seconds = divmod(round(abs(angle) * 3600 * _SECOND_PARTS), 60 * _SECOND_PARTS)
    degrees, minutes = divmod(minutes, 60)
    return IFDRational(degrees), IFDRational(minutes), IFDRational(seconds, _SECOND_PARTS)
