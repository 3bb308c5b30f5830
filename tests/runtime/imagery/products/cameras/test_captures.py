import json

import numpy as np
import pytest
from PIL import Image

from rsedge_runtime import ImageError
from rsedge_runtime.datasets import read_dataset
from rsedge_runtime.imagery.finding import list_images
from rsedge_runtime.imagery.products.search import delivery_of
from rsedge_runtime.storage.locations import Stack
from tests.fuzzing import accepted
from tests.runtime.imagery.products.shipped import dji, micasense, names, read, write_photo
from tests.standins import write_pictures

MAVIC = {"Green": "G", "NIR": "NIR", "Red": "R", "RedEdge": "RE"}


def mavic(folder, picture):
    """Its last lens wrote its file a second later than the others."""
    files = {
        name: folder / f"DJI_2023060110{'1600' if key == 'RE' else '1559'}_0007_MS_{key}.TIF"
        for name, key in MAVIC.items()
    }
    dji(files, picture)
    Image.fromarray(picture).save(photo := folder / "DJI_20230601101559_0007_D.JPG", quality=98)
    return files["Green"], photo


@pytest.mark.parametrize("exposure", [1 / 512, 1 / 2048])
def test_micasense_gives_the_same_reflectance_at_any_exposure(picture, tmp_path, exposure):
    reader, values, _ = read(micasense(tmp_path, picture, exposure=exposure))
    assert names(reader) == ["Blue", "Green", "Red", "NIR", "Red edge"]
    assert [band.wavelength for band in reader.bands] == [475, 560, 668, 842, 717]
    assert (reader.date, reader.bands[0].unit) == ("2023-06-01", "reflectance")
    assert np.abs(values[:, :, 2::-1] - picture / 1000).max() < 1e-4


def test_micasense_without_a_light_sensor_gives_radiance(picture, tmp_path):
    reader, values, _ = read(micasense(tmp_path, picture, irradiance=0))
    assert reader.bands[0].unit == "W/(m2 sr um)"
    assert np.abs(values[:, :, 2] - picture[:, :, 0] / np.pi).max() < 0.01


def test_a_thermal_band_is_in_kelvin_and_a_panchromatic_one_is_left_out(picture, tmp_path):
    first = micasense(tmp_path, picture)
    for number, name, shape in ((6, "Panchro", (170, 200)), (7, "LWIR", (10, 12))):
        xmp = f"<Camera:BandName>{name}</Camera:BandName>"
        write_photo(tmp_path / f"IMG_0000_{number}.tif", np.full(shape, 29315), xmp)
    assert list_images(tmp_path) == [first]
    reader, values, _ = read(first)
    assert (values.shape, names(reader)[reader.numbers[7] - 1]) == ((96, 96, 6), "LWIR")
    assert values[0, 0, 5] == pytest.approx(293.15)


def test_djis_cameras_allow_for_gain_exposure_and_sunlight(picture, tmp_path):
    bands = ("Blue", "Green", "Red", "RedEdge", "NIR")
    phantom = {name: tmp_path / f"DJI_042{n}.TIF" for n, name in enumerate(bands, 1)}
    dji(phantom, picture)
    for first, expected in ((phantom["Blue"], bands), (mavic(tmp_path, picture)[0], MAVIC)):
        reader, values, _ = read(first)
        assert names(reader) == list(expected)
        assert np.abs(values[:, :, 2] - picture[:, :, 0] / 1000).max() < 1e-4


def test_sequoia_follows_its_sensor_model(tmp_path):
    xmp = (
        "<Camera:SensorModel><rdf:Seq><rdf:li>2560,4000,500</rdf:li></rdf:Seq></Camera:SensorModel>"
    )
    tags = {"ExposureTime": 1 / 512, "ISOSpeedRatings": 100, "FNumber": 2.0}
    for key in ("GRE", "RED", "REG", "NIR"):
        file = tmp_path / f"IMG_230601_101500_0042_{key}.TIF"
        write_photo(file, np.full((8, 8), 5000), xmp, **tags)
    reader, values, _ = read(tmp_path)
    assert names(reader) == ["Green", "NIR", "Red", "Red edge"]
    assert values[0, 0].tolist() == pytest.approx([4] * 4)


def test_bands_are_shifted_onto_the_green_one(picture, tmp_path):
    """Plants are dark in red and bright in the infrared, so one band is also inverted."""
    seen = np.dstack(
        [255 - picture[2:82, 14:94, 1], picture[8:88, 8:88, 1], picture[13:93, 5:85, 1]]
    )
    first = micasense(tmp_path, seen)
    for source, bands in (
        (first, [2, 1, 0]),
        (Stack(tuple(sorted(tmp_path.iterdir()))), [2, 1, 0]),
    ):
        red, green, blue = read(source)[1][8:-8, 8:-8, bands].transpose(2, 0, 1)
        assert np.abs(blue - green).max() < 1e-4
        assert np.abs(0.255 - red - green).max() < 1e-4


def test_bands_with_nothing_in_common_stay_as_they_are(tmp_path):
    noise = np.random.default_rng(0).integers(40, 60, (96, 96, 3))
    assert np.abs(read(micasense(tmp_path, noise))[1][:, :, 2::-1] - noise / 1000).max() < 1e-4


def test_a_flight_has_a_row_for_each_capture_however_it_is_given(
    rsedge, bundle, classifier, picture, tmp_path
):
    tiles = [picture[:32, 32 * n : 32 * n + 32] for n in range(3)]
    firsts = [micasense(tmp_path, tile, n, 1 / 512 / (n + 1)) for n, tile in enumerate(tiles)]
    labels = [classifier.predict(tile).label for tile in tiles]
    for paths in ([tmp_path], sorted(tmp_path.iterdir())):
        result = rsedge("predict", bundle, *paths, "--range", "0,0.255", "--format", "json")
        rows = [(row["path"], row["label"]) for row in json.loads(result.stdout)]
        assert rows == list(zip(map(str, firsts), labels, strict=True))
    with pytest.raises(ImageError, match="more than one product, capture or image"):
        read(tmp_path)


def test_a_shot_counts_once_as_its_photo_or_as_its_bands(rsedge, bundle, picture, tmp_path):
    first, photo = mavic(tmp_path / "crop", picture)
    false_colour = ("--bands", "nir,red,green", "--range", "0,0.255")
    for flags, expected in (((), photo), (false_colour, first)):
        result = rsedge("predict", bundle, tmp_path, *flags, "--format", "json")
        assert [row["path"] for row in json.loads(result.stdout)] == [str(expected)]
    assert [scene.path for scene in read_dataset(tmp_path).scenes] == [first]


def test_files_of_two_captures_are_refused(picture, tmp_path):
    first = micasense(tmp_path, picture)
    micasense(tmp_path, picture, 1).with_name("IMG_0001_3.tif").replace(tmp_path / "IMG_0000_3.tif")
    with pytest.raises(ImageError, match="different captures"):
        read(first)


def test_pictures_that_only_have_such_names_stay_scenes(tmp_path):
    write_pictures(tmp_path, *(f"IMG_0001_{n}.tif" for n in range(1, 6)))
    for number in range(1, 6):  # a thermal camera's
        write_photo(tmp_path / f"DJI_001{number}.TIF", np.ones((8, 8)))
    assert list_images(tmp_path) == sorted(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::UserWarning")  # Pillow's, of each damaged tag
def test_damaged_tags_give_usable_scales_or_a_refusal(picture, tmp_path):
    first = micasense(tmp_path, picture[:2, :2])
    delivery = delivery_of(first)

    def band(content):
        first.write_bytes(content)
        return delivery.describe([first]).layers[0].band

    found = accepted(first.read_bytes(), band, count=300)
    assert 100 < len(found) < 300
    assert all(each.scale is None or 0 < each.scale < np.inf for each in found)
