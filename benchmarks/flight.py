"""How well and how fast `map-flight` works.

python -m benchmarks.flight ties BUNDLE PHOTOS --tile-meters 20
python -m benchmarks.flight mosaic BUNDLE mosaic.tif
python -m benchmarks.flight hills BUNDLE
python -m benchmarks.flight photo BUNDLE
python -m benchmarks.flight growth BUNDLE
"""

import csv
import json
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import cv2
import numpy as np
import rasterio
from PIL import Image

from benchmarks.simulated_flight import (
    SCENE_METERS,
    Array,
    Station,
    World,
    fly,
    survey,
    write_photo,
)
from rsedge_runtime import Classifier, FlightMap, FlightMapper, map_flight, map_raster
from rsedge_runtime.flight.pictures import read_photo
from rsedge_runtime.flight.pose import LocalFrame

_UNIT_CORNERS = np.array([[0, 0], [0, 1], [1, 1], [1, 0]], np.float32)
_CHECKED_WIDTH = 900
_CHECKED_NEIGHBOURS = 3
_LEAST_INLIERS = 20
_SMALL = 320, 240
_PATH = click.Path(exists=True, path_type=Path)


def tie_errors(result: FlightMap) -> dict[str, float]:
    """From the footprints alone, on ORB's corners. The adjustment uses only SIFT's blobs."""
    pictures = [each for each in result.pictures if each.footprint]
    positions = [read_photo(each.path).geotag.position for each in pictures]
    frame = LocalFrame(next(filter(None, positions)))
    cameras = np.array([frame.offset(each) for each in positions if each])
    corners = np.array([[frame.offset(x) for x in each.footprint or ()] for each in pictures])
    to_ground = [cv2.getPerspectiveTransform(_UNIT_CORNERS, x.astype("f4")) for x in corners]
    found = [_corners_of(str(each.path)) for each in pictures]
    distances = np.linalg.norm(cameras[:, None] - cameras, axis=2)
    nearest = distances.argsort(axis=1)[:, 1 : _CHECKED_NEIGHBOURS + 1].tolist()
    errors = []
    for i, j in sorted({(min(i, j), max(i, j)) for i, row in enumerate(nearest) for j in row}):
        if (points := _matched(found[i], found[j])) is not None:
            ours = cv2.perspectiveTransform(points[0][None], to_ground[i])
            theirs = cv2.perspectiveTransform(points[1][None], to_ground[j])
            errors.append(np.linalg.norm(ours - theirs, axis=2)[0])
    middles = [cv2.perspectiveTransform(np.full((1, 1, 2), 0.5), x)[0, 0] for x in to_ground]
    return {
        "pairs": len(errors),
        "median_m": float(np.median(np.concatenate(errors))),
        "p90_m": float(np.quantile(np.concatenate(errors), 0.9)),
        "from_gps_m": float(np.linalg.norm((middles - cameras).mean(axis=0))),
    }


def _corners_of(path: str) -> tuple[Array, Array, Array]:
    """Their pixels and descriptors, and the picture's size."""
    with Image.open(path) as image:
        size = _CHECKED_WIDTH, round(_CHECKED_WIDTH * image.height / image.width)
        image.draft("L", size)
        grey = np.asarray(image.convert("L").resize(size))
    keypoints, descriptors = cv2.ORB.create(1500, fastThreshold=5).detectAndCompute(grey, None)
    return np.array([each.pt for each in keypoints]) + 0.5, descriptors, np.array(size)


def _matched(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, Array] | None:
    """As shares of each picture's width and height."""
    if min(len(first[0]), len(second[0])) < _LEAST_INLIERS:
        return None
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(first[1], second[1], k=2)
    good = [best for best, other in pairs if best.distance < 0.8 * other.distance]
    if len(good) < _LEAST_INLIERS:
        return None
    ours = first[0][[each.queryIdx for each in good]]
    theirs = second[0][[each.trainIdx for each in good]]
    inliers = np.flatnonzero(cv2.findHomography(ours, theirs, cv2.RANSAC, 3.0)[1])
    if len(np.unique(theirs[inliers], axis=0)) < _LEAST_INLIERS:
        return None
    return ours[inliers] / first[2], theirs[inliers] / second[2]


def corner_errors(
    result: FlightMap, world: World, stations: Sequence[Station], size: tuple[int, int]
) -> Array:
    """Each simulated photo's mean distance from its true corners, or NaN if it is left out."""
    errors = np.full(len(stations), np.nan)
    for index, (picture, station) in enumerate(zip(result.pictures, stations, strict=True)):
        if picture.footprint:
            placed = world.places(np.array([(x.longitude, x.latitude) for x in picture.footprint]))
            truth = station.to_ground(world, _UNIT_CORNERS * size, size)
            errors[index] = np.linalg.norm(placed - truth, axis=1).mean()
    return errors


def agreement(table: Path, flight: Path) -> tuple[float, int]:
    """The share of a CSV map's cells whose centre has the same class in a GeoTIFF map."""
    with table.open(encoding="utf-8") as file:
        cells = list(csv.DictReader(file))
    with rasterio.open(flight) as raster:
        names = dict(enumerate(json.loads(raster.tags()["classes"])))
        found = raster.sample([(float(each["x"]), float(each["y"])) for each in cells], 1)
        same = [names.get(x[0]) == cell["label"] for x, cell in zip(found, cells, strict=True)]
    return float(np.mean(same)), len(cells)


def fly_over(mosaic: Path, folder: Path, seed: int = 0, width: int = 1280) -> list[Path]:
    """At the mosaic's resolution, with overlaps of 70% and 55%, and tilts of up to 15 degrees."""
    world = World.of_raster(mosaic)
    across = width * world.pixel_meters
    east, north = world.size
    xs = np.linspace(0.2 * across, east - 0.2 * across, math.ceil(east / (0.45 * across)))
    ys = np.linspace(0.1 * across, north - 0.1 * across, math.ceil(north / (0.225 * across)))
    stations = survey(xs, ys, 0.69 * across, np.random.default_rng(seed), tilt=15)
    return fly(world, stations, folder, (width, width * 3 // 4), seed)


def synthetic_world(rows: int, columns: int) -> World:
    """Its classes lie in patches of four scenes by four."""
    patches = np.random.default_rng(0).integers(6, size=(rows // 4 + 1, columns // 4 + 1))
    return World.of_scenes(patches.repeat(4, 0).repeat(4, 1)[:rows, :columns])


@contextmanager
def _timed() -> Iterator[dict[str, float]]:
    seconds: dict[str, float] = {}
    clock, processor = time.perf_counter(), time.process_time()
    yield seconds
    seconds["clock_s"] = time.perf_counter() - clock
    seconds["processor_s"] = time.process_time() - processor


@click.group(help=__doc__)
@click.pass_context
def main(context: click.Context) -> None:
    context.obj = Path(context.with_resource(tempfile.TemporaryDirectory()))


def _show(**figures: Any) -> None:
    click.echo(json.dumps(figures))


@main.command()
@click.argument("bundle", type=_PATH)
@click.argument("photos", type=_PATH)
@click.option("--tile-meters", type=float)
@click.option("--align/--no-align", default=True)
def ties(bundle: Path, photos: Path, tile_meters: float | None, align: bool) -> None:
    """How far apart two photos of a real flight put one point."""
    _show(
        **tie_errors(map_flight(Classifier(bundle), photos, tile_meters=tile_meters, align=align))
    )


@main.command()
@click.argument("bundle", type=_PATH)
@click.argument("raster", type=_PATH)
@click.option("--seed", default=0, show_default=True)
@click.pass_obj
def mosaic(folder: Path, bundle: Path, raster: Path, seed: int) -> None:
    """A simulated flight over an orthomosaic, against `map` of that."""
    classifier = Classifier(bundle)
    photos = fly_over(raster, folder / "photos", seed)
    map_flight(classifier, photos, folder / "flight.tif")
    for least in (0.0, 0.5):
        map_raster(classifier, raster, folder / f"{least}.csv", min_valid=least)
        share, cells = agreement(folder / f"{least}.csv", folder / "flight.tif")
        _show(photos=len(photos), min_valid=least, cells=cells, agreement=share)


@main.command()
@click.argument("bundle", type=_PATH)
@click.pass_obj
def hills(folder: Path, bundle: Path) -> None:
    """The error of the photos' corners over a hill, from 60 m above its foot."""
    classifier = Classifier(bundle)
    flat = synthetic_world(16, 16)
    stations = survey(
        np.linspace(68, 188, 4), np.linspace(65, 191, 8), 60, np.random.default_rng(0)
    )
    for rise in (0, 10, 20):
        world = flat.with_hill(rise, radius=50)
        photos = fly(world, stations, folder / str(rise), _SMALL)
        dem = world.write_dem(folder / f"{rise}.tif")
        ways: dict[str, dict[str, Any]] = {
            "tags": {"align": False},
            "flat": {},
            "dem": {"dem": dem},
        }
        for name, options in ways.items():
            result = map_flight(classifier, photos, tile_meters=SCENE_METERS, **options)
            errors = corner_errors(result, world, stations, _SMALL)
            _show(hill_m=rise, way=name, median_m=np.median(errors), most_m=errors.max())


@main.command()
@click.argument("bundle", type=_PATH)
@click.option("--count", default=24, show_default=True)
@click.pass_obj
def photo(folder: Path, bundle: Path, count: int) -> None:
    """The seconds for each 10-megapixel photo of 30 tiles, from loading the model to the file."""
    size = 3648, 2736
    random = np.random.default_rng(0)
    world = synthetic_world(20, 16)
    strips = math.ceil(count / 8)
    stations = survey(np.linspace(80, 160, strips), np.linspace(70, 220, 8), 65, random, tilt=0)
    grain = random.normal(0, 6, (size[1], size[0], 1)).astype(np.int16)  # for a real file's size
    photos = []
    for number, station in enumerate(stations[:count]):
        pixels = (station.see(world, size) + np.roll(grain, number, 0)).clip(0, 255).astype("u1")
        tags = replace(station.with_noise(random), pitch=-90, height=65)
        photos.append(write_photo(folder / f"{number:03}.jpg", pixels, world, tags))
    with _timed() as seconds:
        result = map_flight(
            Classifier(bundle), photos, folder / "map.tif", tile_meters=SCENE_METERS
        )
    _show(
        megabytes=np.mean([each.stat().st_size for each in photos]) / 1e6,
        tiles=np.mean([each.tiles for each in result.pictures]),
        adjusted=sum(each.status == "adjusted" for each in result.pictures),
        **{name: value / count for name, value in seconds.items()},
    )


@main.command()
@click.argument("bundle", type=_PATH)
@click.option("--counts", default="100,1000", show_default=True)
@click.option("--hover", is_flag=True, help="Stay over one spot, in place of a survey.")
@click.pass_obj
def growth(folder: Path, bundle: Path, counts: str, hover: bool) -> None:
    """The seconds for flights of small photos, and of those, for reading the map at the end."""
    classifier = Classifier(bundle)
    for count in map(int, counts.split(",")):
        random = np.random.default_rng(0)
        strips = max(round(math.sqrt(count * 0.4)), 1)
        xs = 60 + 36.0 * np.arange(strips)
        ys = 60 + 18.0 * np.arange(math.ceil(count / strips))
        if hover:
            xs, ys = (60 + random.normal(size=len(each)) for each in (xs, ys))
        world = synthetic_world(*(math.ceil((x.max() + 60) / SCENE_METERS) for x in (ys, xs)))
        stations = survey(xs, ys, 55, random)[:count]
        photos = fly(world, stations, folder / str(count), _SMALL)
        with _timed() as seconds:
            mapper = FlightMapper(classifier, tile_meters=3 * SCENE_METERS)
            for each in photos:
                mapper.add(each)
            with _timed() as reading:
                result = mapper.map(folder / f"{count}.tif")
        error = np.median(corner_errors(result, world, stations, _SMALL))
        _show(photos=count, **seconds, reading_s=reading["processor_s"], median_m=error)


if __name__ == "__main__":
    main()
