"""Cutting a photo or a frame into squares of the ground, each as it looks from straight above."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..errors import ImageError, RsedgeError
from ..imagery.matching.ground import MOST_COARSENING, MOST_NARROWING
from ..imagery.preprocessing import Preprocessing
from ..imagery.preprocessor import Preprocessor
from ..imagery.sources import Tile
from ..imagery.transforms.resizing import centre_crop, size_of
from .camera import Camera, Points, homography
from .pose import LEAST_DEPRESSION, Shot

_LEAST_PIXELS = 2
_SHRINKING = 0.97  # a step, in a picture that holds no whole tile
_SPARE = 0.1  # of a tile: so much ground at the margins is not worth another one
_BORDER_STEPS = 16
_LEVELS = 129
_MOST_FLARE = 3  # a footprint that widens faster than this is still in its corner
_SIDEWAYS = 2  # a side must be this many times as near, as it is when a camera lies on it
_SLACK = 0.005  # of a tile's side
_OVERSAMPLING = 1.5  # before a warp, which doesn't antialias
_SQUARE = np.array([[0, 1], [0, 0], [1, 0], [1, 1]])  # in the order of `Camera.corners`


@dataclass(frozen=True)
class TileSize:
    meters: float
    least_pixels: float  # across it, in any direction

    @classmethod
    def of(cls, model: Preprocessing, tile_meters: float | None) -> "TileSize":
        imagery = model.imagery
        meters = tile_meters or (imagery.tile_meters if imagery else None)
        if meters is None:
            raise unknown_size()
        pixels = [float(model.width), model.height, model.tile or math.inf]
        if imagery and imagery.pixel_meters and imagery.tile_meters:
            pixels.append(imagery.tile_meters / imagery.pixel_meters)
        return cls(meters, max(min(pixels) / MOST_COARSENING, _LEAST_PIXELS))


def unknown_size() -> RsedgeError:
    return RsedgeError(
        "The model doesn't know how much ground its scenes cover. Give `tile_meters`."
    )


@dataclass(frozen=True)
class Tiling:
    """A picture's tiles, from its top left. Their points are in the pixels of `camera`."""

    camera: Camera
    corners: Points  # tiles x 4 x 2, in the order of `Camera.corners`
    centres: Points
    meters: float  # less than was asked for, if the picture holds no such tile

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def windows(self) -> NDArray[np.int64]:
        """The x, y, width and height of the box around each."""
        size = self.camera.width, self.camera.height
        starts = np.rint(self.corners.min(axis=1)).clip(0, size)
        ends = np.rint(self.corners.max(axis=1)).clip(0, size)
        return np.hstack([starts, ends - starts]).astype(np.int64)


def lay_tiles(shot: Shot, size: TileSize) -> Tiling:
    """Whole tiles that overlap just enough to cover the ground in view. Raises if there is none."""
    reach = min(shot.reach, _sharp_reach(shot, size))
    axes = _axes(shot)
    outline = shot.footprint(_BORDER_STEPS, reach) @ axes.T
    outline = outline[np.isfinite(outline[:, 0])]
    meters = size.meters
    while not len(squares := _squares_in(outline, meters)):
        meters *= _SHRINKING
        if meters < size.meters / MOST_NARROWING:
            raise _no_tiles(shot, size)
    ground = squares @ axes
    corners = shot.to_pixels(ground)
    margin = 1 + _SLACK * np.nan_to_num(_sides(corners)).max()
    is_whole = shot.camera.contains(corners, margin).all(axis=1)
    is_kept = is_whole & (_thickness(corners) >= size.least_pixels * meters / size.meters)
    if not is_kept.any():
        raise _no_tiles(shot, size)
    centres = shot.to_pixels(ground[is_kept].mean(axis=1))
    return Tiling(camera=shot.camera, corners=corners[is_kept], centres=centres, meters=meters)


def ground_in_view(shot: Shot) -> tuple[float, float]:
    """About how many metres the picture covers across and down, up to `Shot.reach`."""
    left, bottom, right, top = shot.footprint(2)[1::2]
    return math.dist(left, right), math.dist(top, bottom)


def _no_tiles(shot: Shot, size: TileSize) -> ImageError:
    camera = shot.camera
    grid = np.stack(np.meshgrid(*(np.linspace(0, 2 * x, 9) for x in camera.centre)), axis=-1)
    distances = np.linalg.norm(shot.to_ground(grid), axis=-1)
    if not (distances < shot.reach).any():
        return ImageError(
            f"it shows no ground from {LEAST_DEPRESSION:g} degrees above or more. Leave it out, or "
            "give `camera_pitch` if its tags are wrong."
        )
    across, down = ground_in_view(shot)
    if min(across, down) < size.meters:
        return ImageError(
            f"it covers only {across:.3g} x {down:.3g} m, too little for a tile of "
            f"{size.meters:.4g} m. Fly higher, or give a lower `tile_meters` to accept that."
        )
    return ImageError(
        f"its ground is too far and coarse: no tile of {size.meters:.4g} m has "
        f"{size.least_pixels:.0f} pixels a side. Fly lower, zoom in, or raise `tile_meters`."
    )


def _sharp_reach(shot: Shot, size: TileSize) -> float:
    """Beyond this, no tile has enough pixels. It bounds their number, whatever the tags say."""
    rays = shot.camera.rays(shot.camera.border(2))
    pixels_per_radian = max(shot.camera.focal) * np.nan_to_num(rays**2).sum(axis=1).max()
    height = shot.pose.height
    slant_squared = height * size.meters * pixels_per_radian / size.least_pixels
    return math.sqrt(max(slant_squared - height**2, 0)) + size.meters


def _axes(shot: Shot) -> Points:
    """The ground's directions along and across the picture's nearest edge, as a rule its bottom."""
    border = shot.to_ground(shot.camera.border(4))
    right = shot.pose.rotation[:2, 0]
    nearest = math.inf
    for ends, handicap in ((5, 7), 1), ((15, 13), 1), ((1, 3), _SIDEWAYS), ((11, 9), _SIDEWAYS):
        start, end = border[list(ends)]
        distance = handicap * np.linalg.norm(start + end)
        if np.linalg.norm([start, end], axis=1).max() < shot.reach and distance < nearest:
            nearest = float(distance)
            right = end - start
    angle = math.atan2(right[1], right[0])
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


def _squares_in(outline: Points, side: float) -> Points:
    """In rows from the top, as squares x 4 x 2."""
    none = np.empty((0, 4, 2))
    inner = side * (1 - _SLACK)
    if len(outline) < 3 or np.ptp(outline[:, 1]) <= inner * (1 + _SLACK / 2):
        return none
    inset = (side - inner) / 2
    low = outline[:, 1].min() + inset / 4
    levels = np.linspace(low, outline[:, 1].max() - inner - inset / 4, _LEVELS)
    lefts, rights = _strips(outline, levels, inner)
    widths = np.nan_to_num(rights - lefts)
    fits = widths >= inner
    if not fits.any():
        return none
    is_steady = fits & (np.abs(np.gradient(widths, levels)) < _MOST_FLARE)
    steady = levels[is_steady] if is_steady.any() else levels[[widths.argmax()]]
    first = min(steady[0], levels[fits][0] + side / 2)
    last = max(steady[-1], levels[fits][-1] - side / 2)
    bottoms = _spread(first, last, side)[::-1]
    starts = [
        (start, bottom)
        for bottom, left, right in zip(bottoms, *_strips(outline, bottoms, inner), strict=True)
        if right - left >= inner
        for start in _spread(left, right - inner, side)
    ]
    return np.asarray(np.reshape(starts, (-1, 1, 2)) - inset + side * _SQUARE)


def _spread(first: float, last: float, side: float) -> Points:
    """Even steps of at most `side`, centred between the two."""
    steps = max(math.ceil((last - first) / side - _SPARE), 0)
    half = min(last - first, steps * side) / 2
    return np.linspace(-half, half, steps + 1) + (first + last) / 2


def _strips(outline: Points, bottoms: Points, depth: float) -> tuple[Points, Points]:
    """Where each level strip's longest part inside the outline starts and ends, or NaN."""
    levels = (bottoms[:, None] + np.linspace(0, depth, 3))[..., None]
    x, y = outline.T
    next_x, next_y = np.roll(outline, -1, axis=0).T
    with np.errstate(all="ignore"):
        crossings = x + (levels - y) * (next_x - x) / (next_y - y)
    crossings = np.sort(np.where((y <= levels) != (next_y <= levels), crossings, np.nan), axis=-1)
    entries = crossings[..., :-1:2]
    exits = crossings[..., 1::2]
    longest = np.nan_to_num(exits - entries).argmax(axis=-1)[..., None]
    lefts = np.take_along_axis(entries, longest, axis=-1)
    rights = np.take_along_axis(exits, longest, axis=-1)
    return lefts.max(axis=(1, 2)), rights.min(axis=(1, 2))


def _sides(corners: Points) -> Points:
    """The lengths of the left, bottom, right and top ones."""
    return np.asarray(np.linalg.norm(corners - np.roll(corners, -1, axis=-2), axis=-1))


def _thickness(corners: Points) -> Points:
    """The pixels across each tile's narrowest way, which in a sheared one is less than a side."""
    first = corners[:, 2] - corners[:, 0]
    second = corners[:, 3] - corners[:, 1]
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
    return np.asarray(areas / _sides(corners).max(axis=1))


def _input_side(model: Preprocessing) -> int:
    crop = centre_crop(model)
    return max(crop.before if crop else (model.width, model.height))


def read_picture(
    preprocessor: Preprocessor, source: object, tiling: Tiling, least: int = 1
) -> Tile:
    """A JPEG is decoded no larger than its tiles need, or than has `least` pixels on each side."""
    if preprocessor.bgr and isinstance(source, np.ndarray) and source.ndim == 3:
        source = source[:, :, 2::-1]
    model = preprocessor.preprocessing
    zoom = _input_side(model) / _sides(tiling.corners).min()
    needed = math.ceil(zoom * min(tiling.camera.width, tiling.camera.height))
    with preprocessor.open(source) as view:
        picture = view.picture(max(needed, least) if model.draft else None)
        return view.whole() if picture is None else Tile(picture)


def cut_tiles(picture: Tile, tiling: Tiling, model: Preprocessing) -> Iterator[Tile]:
    """Each as `Classifier.predict_many` takes it. The picture may be smaller than the camera's."""
    zoom = np.divide(size_of(picture.values), (tiling.camera.width, tiling.camera.height))
    side = _input_side(model)
    values = picture.values
    if model.bands:
        planes = [Image.fromarray(np.ascontiguousarray(x)) for x in np.moveaxis(values, 2, 0)]
    else:
        planes = [values if isinstance(values, Image.Image) else Image.fromarray(values)]
    mask = None if picture.valid is None else Image.fromarray(picture.valid).convert("L")
    for corners in tiling.corners * zoom:
        parts = [_rectified(plane, corners, side) for plane in planes]
        valid = None if mask is None else np.asarray(_rectified(mask, corners, side)) > 127
        if model.bands:
            yield Tile(np.stack([np.asarray(part) for part in parts], axis=2), valid)
        else:
            yield Tile(parts[0] if valid is None else np.asarray(parts[0]), valid)


def _rectified(image: Image.Image, corners: Points, side: int) -> Image.Image:
    corners = corners.clip(0, image.size)
    start = corners.min(axis=0)
    end = corners.max(axis=0)
    sides = _sides(corners)
    box = np.array([start, (start[0], end[1]), end, (end[0], start[1])])
    if np.abs(corners - box).max() <= 2 * _SLACK * sides.min():
        left, top, right, bottom = np.rint([*start, *np.maximum(end, start + 1)]).tolist()
        return image.crop((left, top, right, bottom))
    zoom = np.minimum(_OVERSAMPLING * side / np.array([sides[1::2].min(), sides[::2].min()]), 1)
    if zoom.min() < 1:
        width, height = np.ceil((end - start) * zoom).astype(int).tolist()
        left, top, right, bottom = np.concatenate([start, end]).tolist()
        image = image.resize((width, height), Image.Resampling.BILINEAR, (left, top, right, bottom))
        corners = (corners - start) * image.size / (end - start)
    square = Camera.pinhole(side, side, 1).corners
    coefficients = homography(square, corners).ravel()[:8].tolist()
    return image.transform(
        (side, side), Image.Transform.PERSPECTIVE, coefficients, Image.Resampling.BILINEAR
    )
