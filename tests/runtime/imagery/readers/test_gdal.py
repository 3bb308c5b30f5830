import numpy as np
import pytest
import rasterio

from tests.runtime.imagery.products.shipped import read, write_band


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("wavelength units = Micrometers\nwavelength = {0.49, 0.665}", [(None, 490), (None, 665)]),
        (
            "band names = {a, b 2}\nwavelength units = Nanometers\nwavelength = {490, 665}",
            [("a", 490), ("b 2", 665)],
        ),
        ("wavelength = {490, 665}", [(None, 490), (None, 665)]),
        (
            "band names = {a, b}\nwavelength units = Index\nwavelength = {1, 2}",
            [("a", None), ("b", None)],
        ),
    ],
    ids=["micrometres", "names", "no unit", "no length"],
)
def test_an_envi_header_gives_names_wavelengths_and_the_date(tmp_path, header, expected):
    (tmp_path / "a.bsq").write_bytes(bytes(8))
    layout = "samples = 2\nlines = 2\nbands = 2\ndata type = 1\ninterleave = bsq"
    (tmp_path / "a.hdr").write_text(
        f"ENVI\n{layout}\nacquisition time = 2023-06-01T10:00Z\n{header}\n"
    )
    reader = read(tmp_path / "a.bsq")[0]
    assert [(band.name, band.wavelength) for band in reader.bands] == expected
    assert reader.date == "2023-06-01"


def test_a_geotiff_has_what_its_tags_say_but_not_the_day_it_was_written(tmp_path):
    file = write_band(tmp_path / "a.tif", np.ones((2, 2, 1)))
    with rasterio.open(file, "r+") as raster:
        raster.update_tags(TIFFTAG_DATETIME="2024:01:01 00:00:00")
        raster.descriptions = ("B4, central wavelength 665 nm",)
        raster.units = ("dB",)
        raster.update_tags(1, common_name="red")
        raster.update_tags(1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.665")
    reader = read(file)[0]
    assert (str(reader.bands[0]), reader.bands[0].unit) == ("B4 (red, 665 nm)", "dB")
    assert reader.date is None
    with rasterio.open(file, "r+") as raster:
        raster.update_tags(ns="IMAGERY", ACQUISITIONDATETIME="2023-06-01 10:00:00")
    assert read(file)[0].date == "2023-06-01"
