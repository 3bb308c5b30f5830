"""A drone's survey over any picture of the ground, with tilted views and noisy tags.

Its geometry is its own, so that it shares no mistake with rsedge's.
"""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pyproj
import rasterio
from numpy.typing import NDArray
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from rsedge.datasets import synthetic

Array = NDArray[Any]

SCENE_METERS = 16
_FOCAL_35MM = 24
_DIAGONAL_35MM = math.hypot(36, 24)
_XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF '
    'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description '
    'xmlns:drone-dji="http://www.dji.com/drone-dji/1.0/" {}/></rdf:RDF></x:xmpmeta>'
)


def _flat(x: Array, y: Array) -> Array:
    return np.zeros(np.broadcast(x, y).shape)


@dataclass(frozen=True)
class World:
    """A north-up picture in a projection. Places are in metres east and north of its corner."""

    pixels: Array
    pixel_meters: float
    crs: str = "EPSG:32632"
    corner: tuple[float, float] = (320_000.0, 5_160_000.0)  # the bottom left one
    relief: Callable[[Array, Array], Array] = _flat  # metres above the take-off point
    takeoff: float = 400.0

    @classmethod
    def of_raster(cls, path: Path) -> "World":
        with rasterio.open(path) as raster:
            pixels = np.ascontiguousarray(raster.read((1, 2, 3)).transpose(1, 2, 0))
            return cls(pixels, raster.res[0], raster.crs.to_string(), raster.bounds[:2])

    @classmethod
    def of_scenes(cls, labels: Array) -> "World":
        """A different synthetic scene for each of these indices of classes."""
        with tempfile.TemporaryDirectory() as folder:
            synthetic.generate(Path(folder), int(np.bincount(labels.ravel()).max()), seed=1)
            files = [iter(sorted(Path(folder, name).iterdir())) for name in synthetic.CLASSES]
            rows = [[np.asarray(Image.open(next(files[x]))) for x in row] for row in labels]
        return cls(np.vstack([np.hstack(row) for row in rows]), SCENE_METERS / synthetic.SIZE)

    @property
    def size(self) -> Array:
        return np.asarray(np.array(self.pixels.shape[1::-1]) * self.pixel_meters)

    def with_hill(self, rise: float, radius: float) -> "World":
        """A Gaussian one in its middle, with that standard deviation."""
        east, north = self.size / 2

        def relief(x: Array, y: Array) -> Array:
            return np.asarray(rise * np.exp(-((x - east) ** 2 + (y - north) ** 2) / 2 / radius**2))

        return replace(self, relief=relief)

    def degrees(self, places: Array) -> Array:
        x, y = np.moveaxis(places + self.corner, -1, 0)
        return np.stack(pyproj.Proj(self.crs)(x, y, inverse=True), axis=-1)

    def places(self, degrees: Array) -> Array:
        projected = pyproj.Proj(self.crs)(*np.moveaxis(np.asarray(degrees), -1, 0))
        return np.asarray(np.stack(projected, axis=-1) - self.corner)

    def write_dem(self, path: Path, step: float = 4.0, margin: float = 200.0) -> Path:
        width, height = self.size
        x = np.arange(-margin, width + margin, step) + step / 2
        y = np.arange(height + margin, -margin, -step) - step / 2
        left = self.corner[0] - margin
        transform = rasterio.Affine(step, 0, left, 0, -step, self.corner[1] + height + margin)
        grid = len(x), len(y), 1, self.crs, transform
        with rasterio.open(path, "w", "GTiff", *grid, "float32") as dem:
            dem.write((self.takeoff + self.relief(*np.meshgrid(x, y))).astype("f4"), 1)
        return path


@dataclass(frozen=True)
class Station:
    """A camera. Its angles are a DJI gimbal's, but the yaw is from the projection's north."""

    east: float
    north: float
    height: float
    yaw: float = 0.0
    pitch: float = -90.0
    roll: float = 0.0

    def to_ground(self, world: World, pixels: Array, size: tuple[int, int]) -> Array:
        focal = _FOCAL_35MM / _DIAGONAL_35MM * math.hypot(*size)
        offsets = (pixels - np.divide(size, 2)) / focal
        ahead = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
        body = Rotation.from_euler("ZYX", (self.yaw, self.pitch, self.roll), degrees=True)
        north, east, down = np.moveaxis(ahead @ body.as_matrix().T, -1, 0)
        down = np.maximum(down, 1e-3)
        level: Array = np.zeros(())
        for _ in range(1 if world.relief is _flat else 12):
            x = self.east + east / down * (self.height - level)
            y = self.north + north / down * (self.height - level)
            level = world.relief(x, y)
        return np.stack([x, y], axis=-1)

    def see(self, world: World, size: tuple[int, int]) -> Array:
        """What lies outside the world is black."""
        coarse = size[0] // 8, size[1] // 8
        spans = (
            (np.arange(-1, count + 1) + 0.5) * side / count
            for count, side in zip(coarse, size, strict=True)
        )
        places = self.to_ground(world, np.stack(np.meshgrid(*spans), axis=-1), size)
        sources = (places * (1, -1) + (0, world.size[1])) / world.pixel_meters - 0.5
        fine = cv2.resize(sources.astype(np.float32), None, fx=8, fy=8)[8:-8, 8:-8]
        return cv2.remap(world.pixels, fine[..., 0], fine[..., 1], cv2.INTER_LINEAR)

    def with_noise(self, random: np.random.Generator) -> "Station":
        """As a consumer drone's tags have it."""
        east, north, height, yaw, pitch = random.normal(0, (2, 2, 1, 4, 1.5))
        return replace(
            self,
            east=self.east + east,
            north=self.north + north,
            height=self.height + height,
            yaw=self.yaw + yaw,
            pitch=self.pitch + pitch,
        )


def survey(
    xs: Array, ys: Array, height: float, random: np.random.Generator, tilt: float = 10.0
) -> list[Station]:
    """A strip along each of `xs`, north and south in turn."""
    return [
        Station(
            east=x,
            north=y,
            height=height + random.normal(),
            yaw=180 * (strip % 2) + random.normal(0, 5),
            pitch=-90 + random.uniform(0, tilt),
        )
        for strip, x in enumerate(xs)
        for y in (ys[::-1] if strip % 2 else ys)
    ]


def write_photo(path: Path, pixels: Array, world: World, tags: Station) -> Path:
    longitude, latitude = world.degrees(np.array([tags.east, tags.north]))
    north = pyproj.Proj(world.crs).get_factors(longitude, latitude).meridian_convergence
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "DJI"
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = _FOCAL_35MM
    gps = exif.get_ifd(ExifTags.IFD.GPSInfo)
    for key, angle, signs in ((1, latitude, "NS"), (3, longitude, "EW")):
        minutes, seconds = divmod(round(abs(angle) * 3600, 4), 60)
        gps[key] = signs[int(angle < 0)]
        gps[key + 1] = (*divmod(float(minutes), 60), float(seconds))
    values = {
        "AbsoluteAltitude": world.takeoff + tags.height,
        "RelativeAltitude": tags.height,
        "GimbalYawDegree": (tags.yaw + north + 180) % 360 - 180,
        "GimbalPitchDegree": tags.pitch,
        "GimbalRollDegree": tags.roll,
    }
    xmp = _XMP.format(" ".join(f'drone-dji:{key}="{x:+.2f}"' for key, x in values.items()))
    segment = b"http://ns.adobe.com/xap/1.0/\0" + xmp.encode()
    marker = b"\xff\xe1" + (len(segment) + 2).to_bytes(2, "big")
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, quality=92, exif=exif, extra=marker + segment)
    return path


def fly(
    world: World, stations: list[Station], folder: Path, size: tuple[int, int], seed: int = 0
) -> list[Path]:
    """Write a photo from each station, with noisy tags. Both sides of `size` are multiples of 8."""
    random = np.random.default_rng(seed)
    return [
        write_photo(
            folder / f"DJI_{x:04}.JPG", each.see(world, size), world, each.with_noise(random)
        )
        for x, each in enumerate(stations)
    ]
