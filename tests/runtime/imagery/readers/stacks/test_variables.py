import numpy as np
import pytest
import rasterio
import rasterio.shutil
from scipy.io import netcdf_file

from rsedge_runtime import Classifier, ImageError, Position, Preprocessing, map_archive, map_raster
from rsedge_runtime.imagery.geo import netcdf
from rsedge_runtime.imagery.open import open_image
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions
from tests.runtime.imagery.products.shipped import names, read, write_band
from tests.runtime.mapping.mosaics import mosaic


@pytest.fixture(scope="module")
def picture(images):
    return mosaic(images, 2, 2)[0]


def write_variables(path, variables, form="NC", **tags):
    """Reflectance, as CF packs it. Its first column is the fill value.

    `variables` are pairs of a prefix and values, as GDAL adds the band's number to each name.
    """
    stored = np.dstack([values for _, values in variables]) * 10.0 + 1000
    stored[:, 0] = -9999
    count = len(variables)
    packing = {"nodata": -9999, "scales": [1e-4] * count, "offsets": [-0.1] * count}
    plain = write_band(path.with_suffix(".tif"), stored, dtype="int16", **packing)
    with rasterio.open(plain, "r+") as file:
        file.update_tags(**tags)
        for number, (name, _) in enumerate(variables, 1):
            file.update_tags(number, NETCDF_VARNAME=name)
    rasterio.shutil.copy(plain, path, "netCDF", FORMAT=form, WRITE_BOTTOMUP="NO")
    plain.unlink()
    return path


def colours_of(picture):
    red, green, blue = picture.transpose(2, 0, 1)
    return [("qa_flags", red), ("B0", blue), ("B0", green), ("B0", red), ("B0", green)]


@pytest.mark.parametrize(("name", "form"), [("a.nc", "NC"), ("a.nc", "NC4"), ("a.h5", "NC4")])
def test_variables_are_named_bands_in_physical_units(picture, tmp_path, name, form):
    start = {"NC_GLOBAL#time_coverage_start": "2023-06-01T10:00:00Z"}
    file = write_variables(tmp_path / "a.nc", colours_of(picture), form, **start)
    reader, values, _ = read(file.rename(tmp_path / name))
    assert (names(reader), reader.date) == (["B02", "B03", "B04", "B05"], "2023-06-01")
    assert np.isnan(values[:, 0]).all()
    assert np.allclose(values[:, 1:, [2, 1, 0]], picture[:, 1:] / 1000)


def test_a_colour_model_takes_the_colours_and_guesses_none(bundle, picture, tmp_path):
    colours = write_variables(tmp_path / "10:00/a.nc", colours_of(picture))
    others = write_variables(tmp_path / "b.nc", [("x", picture[:, :, 0])] * 3)
    with Classifier(bundle, precision="fp32") as classifier:
        expected = map_raster(classifier, write_band(tmp_path / "a.tif", picture, dtype="uint8"))
        mapped = map_raster(classifier, colours, value_range=(0, 0.255))
        assert np.array_equal(mapped.labels, expected.labels)
        with pytest.raises(ImageError, match="1: x1, 2: x2, 3: x3 are red, green and blue"):
            map_raster(classifier, others, value_range=(0, 0.255))


def test_a_variable_is_given_in_gdals_notation(picture, tmp_path):
    file = write_variables(tmp_path / "a b.nc", colours_of(picture), "NC4")
    for source in (f"NETCDF:{file}:B04", f'netcdf:"{file}":B04', f'HDF5:"{file}"://B04'):
        reader, values, _ = read(source)
        assert names(reader) == ["B04"]
        assert np.allclose(values[:, 1:, 0], picture[:, 1:, 0] / 1000)
    with pytest.raises(ImageError, match=r"no such variable in it\. Give one of .*B02, B03"):
        read(f"NETCDF:{file}:swir")
    with pytest.raises(ImageError, match="no such file"):
        read(f"NETCDF:{tmp_path}/missing.nc:red")


def test_variables_of_several_days_are_listed_and_one_day_is_the_date(tmp_path):
    def write(days):
        with netcdf_file(path := tmp_path / f"{len(days)}.nc", "w") as file:
            for name, size in (("time", len(days)), ("y", 4), ("x", 4)):
                file.createDimension(name, size)
            time = file.createVariable("time", "d", ("time",))
            time[:] = days
            time.units = "days since 2023-01-01"
            for name in ("ndvi", "lai"):
                file.createVariable(name, "f", ("time", "y", "x"))[:] = 1
        return path

    assert read(write([151]))[0].date == "2023-06-01"
    with pytest.raises(ImageError, match=r"one scene: ndvi, lai\. Give one as in NETCDF:.*:ndvi"):
        read(write([1, 2]))


def write_cube(path, dimension, units):
    """One variable of three layers, on axes of degrees and with no coordinate system."""
    axes = {dimension: (1, units), "lat": (-0.1, "degrees_north"), "lon": (0.1, "degrees_east")}
    with netcdf_file(path, "w") as file:
        for name, (step, unit) in axes.items():
            file.createDimension(name, 3)
            axis = file.createVariable(name, "d", (name,))
            axis[:] = 45 + step * np.arange(3)
            axis.units = unit
        file.createVariable("cube", "f", tuple(axes))[:] = 0.1
    return path


def test_a_cube_lies_on_its_degrees_and_its_days_are_no_colours(tmp_path):
    path = write_cube(tmp_path / "a.nc", "t", "days since 1990-01-01")
    with open_image(path) as view:
        assert view.reader.origin.position == Position(45.1, 44.9)
    with pytest.raises(ImageError, match="which of its 3 layers are red"):
        Preprocessor(Preprocessing(), ReadOptions(value_range=(0, 0.3))).prepare(path)


@pytest.mark.parametrize(
    "tags",
    [  # as GDAL gives those of xarray's and of rioxarray's files, which only netCDF-4 can hold
        {"NETCDF_DIM_band_VALUES": "{blue,green,red}"},
        {"NETCDF_DIM_band_VALUES": "{1,2,3}", "band_data#long_name": "{blue,green,red}"},
    ],
)
def test_a_cubes_bands_are_named_by_their_dimension(tags):
    tags = {"NETCDF_DIM_EXTRA": "{t,band}", "NETCDF_DIM_t_VALUES": "12204", **tags}
    assert netcdf.band_names(tags, 3) == ["blue", "green", "red"]
    assert netcdf.band_names(tags, 6) is None
    assert netcdf.dates({"t#units": "days since 1990-01-01", **tags}) == ["2023-06-01"]


def test_each_variable_gets_a_map_of_its_own(bundle, picture, tmp_path):
    file = write_variables(tmp_path / "in/a.nc", colours_of(picture))
    sources = [f"NETCDF:{file}:{name}" for name in ("B04", "B03")]
    settings = {"value_range": (0, 0.255), "precision": "fp32"}
    made = map_archive(bundle, sources, tmp_path / "maps", **settings)
    assert [(x.output.name, x.error) for x in made] == [("a.B04.tif", None), ("a.B03.tif", None)]
    stacks = ([sources[0], f"NETCDF:{file}:{name}", sources[1]] for name in ("B02", "B05"))
    outcomes = (map_archive(bundle, x, tmp_path / "stacks", stack=True, **settings) for x in stacks)
    assert [outcome.already_done for (outcome,) in outcomes] == [False, False]
    write_variables(file, colours_of(picture[::-1]))
    assert all(each.error for each in map_archive(bundle, sources, tmp_path / "maps", **settings))
