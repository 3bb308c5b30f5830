import json
import shutil

import numpy as np
import pytest
import rasterio
from PIL import Image
from PIL.ExifTags import GPS, IFD
from PIL.TiffImagePlugin import IFDRational
from rasterio import Affine

from rsedge_runtime import ImageError, ImagerySpec, Preprocessing
from rsedge_runtime.flight.pictures import read_photo
from rsedge_runtime.imagery.geo.peeking import peek_origin
from rsedge_runtime.imagery.geo.positions import NOWHERE, Position
from rsedge_runtime.imagery.preprocessor import Preprocessor
from tests.standins import write_raster

SOUTH_WEST = {
    GPS.GPSLatitudeRef: "S",
    GPS.GPSLatitude: (33, 27, 36),
    GPS.GPSLongitudeRef: "W",
    GPS.GPSLongitude: (70, 39, 0),
}


def read_position(path):
    return read_photo(path).geotag.position


def photo(path, source, tags):
    exif = Image.Exif()
    exif.get_ifd(IFD.GPSInfo).update(tags)
    Image.open(source).save(path, exif=exif.tobytes())
    return path


def test_a_flight_becomes_points(rsedge, bundle, images, tmp_path):
    photo(tmp_path / "DJI_1.JPG", images[0], SOUTH_WEST)
    photo(tmp_path / "DJI_2.JPG", images[-1], {})
    result = rsedge("predict", bundle, tmp_path, "--format", "geojson")
    placed, unplaced = json.loads(result.stdout)["features"]
    assert placed["geometry"] == {"type": "Point", "coordinates": [-70.65, -33.46]}
    assert (placed["properties"]["label"], unplaced["properties"]["label"]) == ("desert", "river")
    assert unplaced["geometry"] is None
    assert "no GPS position or georeferencing in 1 images" in result.stderr


@pytest.mark.parametrize(
    "change",
    [
        {GPS.GPSStatus: "V"},
        {GPS.GPSLatitude: (0, 0, 0), GPS.GPSLongitude: (0, 0, 0)},
        {GPS.GPSLatitude: (IFDRational(0, 0),) * 3},
        {GPS.GPSLatitude: (95, 0, 0)},
        {GPS.GPSLongitudeRef: ""},
    ],
)
def test_a_position_that_is_no_fix_is_not_used(images, tmp_path, change):
    assert read_position(photo(tmp_path / "a.jpg", images[0], SOUTH_WEST | change)) is None


XMP = {
    "attributes": '<r drone-dji:GpsLatitude="-33.5" drone-dji:GpsLongtitude="-70.25"/>',
    "elements": "<Camera:GPSLatitude>-33.5</Camera:GPSLatitude><x:Longitude>-70.25</x:Longitude>",
    "minutes": "<r exif:GPSLatitude='33,30.0S' exif:GPSLongitude='70,15,0W'/>",
}


@pytest.mark.parametrize("form", XMP)
def test_a_position_in_xmp_alone_is_found(images, tmp_path, form):
    Image.open(images[0]).save(tmp_path / "a.jpg", xmp=XMP[form].encode())
    assert read_position(tmp_path / "a.jpg") == Position(-70.25, -33.5)


def test_seconds_that_are_not_set_are_zero(images, tmp_path):
    tags = SOUTH_WEST | {GPS.GPSLatitude: (33, 30, IFDRational(0, 0))}
    assert read_position(photo(tmp_path / "a.jpg", images[0], tags)) == Position(-70.65, -33.5)


def test_a_georeferenced_chip_lies_at_its_centre(rsedge, bundle, images, tmp_path):
    pixels = np.asarray(Image.open(images[0]).resize((64, 64)))
    utm = {"crs": "EPSG:32633", "transform": Affine(1, 0, 500_000, 0, -1, 5_000_000)}
    write_raster(tmp_path / "a.tif", pixels, **utm)
    write_raster(tmp_path / "b.jpg", pixels, "JPEG", **utm)  # with a side file
    write_raster(
        tmp_path / "c.tif", pixels, crs="EPSG:4326", transform=Affine(1, 0, 200, 0, -1, 40)
    )
    features = json.loads(rsedge("predict", bundle, tmp_path, "--format", "geojson").stdout)[
        "features"
    ]
    found = np.array([feature["geometry"]["coordinates"] for feature in features])
    assert found == pytest.approx(np.array([(15.0004, 45.1532)] * 2 + [(-128, 8)]), abs=1e-4)


def placed_picture(folder, form):
    """64 pixels of 1 m, in each way in which a picture can be georeferenced."""
    name, _, way = form.partition(" ")
    path = folder / name
    pixels = np.random.default_rng(0).integers(1, 255, (64, 64, 3), np.uint8)
    utm = {"crs": "EPSG:32633", "transform": Affine(1, 0, 500_000, 0, -1, 5_000_000)}
    driver = {".jpg": "JPEG", ".png": "PNG", ".tif": "GTiff"}[path.suffix]
    if not way:
        return write_raster(path, pixels, driver, **utm)
    if way == "with nodata":
        return write_raster(path, pixels, driver, nodata=0, **utm)
    folder.mkdir()
    Image.fromarray(pixels).save(path, compression="jpeg" if way == "compressed" else None)
    path.with_suffix(".wld").write_text("1\n0\n0\n-1\n500000.5\n4999999.5\n")
    path.with_suffix(".prj").write_text(rasterio.CRS.from_string(utm["crs"]).to_wkt())
    if way == "zipped":
        return f"{shutil.make_archive(folder, 'zip', folder)}/{name}"
    return str(path)


@pytest.mark.parametrize(
    "form",
    [
        *("a.tif", "a.tif with nodata", "a.jpg", "a.png"),
        *("a.tif plain", "a.tif compressed", "a.jpg plain", "a.png plain", "a.jpg zipped"),
    ],
)
def test_one_opening_gives_a_picture_its_position_and_its_ground(tmp_path, monkeypatch, form):
    path = placed_picture(tmp_path / "in", form)
    openings = []
    env = rasterio.Env
    monkeypatch.setattr(rasterio, "Env", lambda **x: openings.append(x) or env(**x))
    fitting = Preprocessing(8, 8, imagery=ImagerySpec(tile_meters=64, pixel_meters=1))
    origin = Preprocessor(fitting).prepare_input(path).origin
    assert len(openings) == 1
    assert origin.position.longitude == pytest.approx(15.0004, abs=1e-4)
    assert peek_origin(path).position == origin.position
    with pytest.raises(ImageError, match=r"covers 64 m a side, and the model's scenes cover 16 m"):
        Preprocessing(8, 8, imagery=ImagerySpec(tile_meters=16, pixel_meters=1)).prepare(path)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "a.webp"])
def test_a_header_tells_of_tags_as_the_reader_does(images, tmp_path, name):
    reader = Preprocessor(Preprocessing(8, 8))
    Image.open(images[0]).save(path := tmp_path / name)
    assert peek_origin(path) == reader.prepare_input(path).origin == NOWHERE
    photo(path, images[0], SOUTH_WEST)
    assert peek_origin(path).has_tags
    assert reader.prepare_input(path).origin.has_tags
