import numpy as np
import pytest

from rsedge_runtime import Band, Bands, ImageError, ImagerySpec, Preprocessing, RsedgeError
from rsedge_runtime.imagery.matching.names import SENTINEL_2, identified, is_placeholder, key_of
from rsedge_runtime.imagery.open import open_image, thumbnail
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions
from tests.runtime.imagery.products.shipped import landsat
from tests.standins import write_raster


def model_of(*bands, numbers=None, total=None):
    bands = identified([Band(name=x) if isinstance(x, str) else x for x in bands])
    count = len(bands)
    taken = Bands(numbers or tuple(range(1, count + 1)), total or count, "uint16")
    return Preprocessing(
        2, 2, (0,) * count, (1,) * count, bands=taken, imagery=ImagerySpec(bands=bands)
    )


@pytest.fixture
def taken(tmp_path):
    """The numbers of the bands that a model gets of a file with these names."""

    def read(model, names, dtype="uint16", roles=None, **options):
        values = np.broadcast_to(np.arange(1, len(names) + 1, dtype=dtype), (2, 2, len(names)))
        path = write_raster(tmp_path / "a.tif", values.copy(), roles=roles, descriptions=names)
        return Preprocessor(model, ReadOptions(**options)).prepare(path)[0, 0].tolist()

    return read


@pytest.mark.parametrize(
    "spellings",
    [
        ("B4", "B04", "b4", "SR_B4", "B04_10m", "Band 4"),
        ("B8A", "b8a", "B8A_20m"),
        ("VV", "vv", "Sigma0_VV_db", "gamma0-VV"),
        ("Red edge", "red_edge", "RedEdge"),
    ],
)
def test_a_name_is_the_same_in_every_spelling(spellings):
    assert len(set(map(key_of, spellings))) == 1


def test_different_bands_have_different_keys():
    names = ("B1", "B10", "B11", "B8", "B8A", "VV", "VH", "VV/VH", "红", "绿")
    assert len(set(map(key_of, names))) == len(names)


def test_a_description_that_repeats_the_position_is_no_name():
    assert all(map(is_placeholder, ("Band 1", "band_12", "Layer_3", "")))
    assert not any(map(is_placeholder, ("B1", "red", "VV")))


def test_bands_are_found_in_any_order_among_others(taken):
    assert taken(model_of("VV", "VH"), ("angle", "Sigma0_VH", "Sigma0_VV")) == [3, 2]


def test_a_model_of_some_bands_needs_only_those(taken):
    model = model_of("nir", "red", numbers=(8, 4), total=13)
    assert taken(model, ("Red", "Near infrared")) == [2, 1]


def test_another_sensors_bands_are_found_by_their_part_of_the_spectrum(taken):
    model = model_of(*(SENTINEL_2[index] for index in (3, 2, 1, 7)))
    assert taken(model, ("Blue", "Green", "Red", "Red edge", "NIR")) == [3, 2, 1, 5]


def test_sentinel_2_is_known_by_its_names(taken):
    eurosat = [f"B{number:02}" for number in range(1, 13)] + ["B8A"]
    names = [band.name.replace("B0", "B") for band in SENTINEL_2]
    assert taken(model_of(*eurosat), names) == [1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 9]
    assert taken(Preprocessing(2, 2), names, value_range=(0, 255)) == [4, 3, 2]


def test_the_same_name_in_another_part_of_the_spectrum_is_another_band(taken):
    landsat_7 = Band(name="B4", common_name="nir", wavelength=835)
    assert taken(model_of(landsat_7), ("B4 (Red)", "B5 (NIR)")) == [2]


def test_one_band_never_stands_for_two(taken):
    with pytest.raises(ImageError, match="it has no B8A"):
        taken(model_of(SENTINEL_2[7], SENTINEL_2[8]), ("B08", "red"))


def test_a_missing_band_is_an_error_that_shows_both_sides(taken):
    with pytest.raises(ImageError, match=r"no VV, VH.*takes VV, VH.*1: HH, 2: HV.*band_names"):
        taken(model_of("VV", "VH"), ("HH", "HV"))
    assert taken(model_of("VV", "VH"), ("HH", "HV"), band_names=["VH", "VV"]) == [2, 1]


def test_names_that_repeat_keep_their_positions(taken):
    assert taken(model_of("VV", "VH", "VV", "VH"), ("VV", "VH", "VV", "VH")) == [1, 2, 3, 4]


def test_with_no_names_on_either_side_position_holds(taken):
    assert taken(model_of("VH", "VV"), ("", "")) == [1, 2]
    assert taken(model_of(Band(), Band()), ("VH", "VV")) == [1, 2]
    assert taken(model_of("10", "20"), ("VH", "VV")) == [1, 2]
    assert taken(model_of("10", "20"), ("20", "10")) == [2, 1]


def test_a_band_is_also_known_as_its_training_files_called_it(taken):
    model = model_of(Band(name="red", alias="b2"), Band(name="nir", alias="b1"))
    assert taken(model, ("b1", "b2")) == [2, 1]


def test_colour_tags_stand_in_for_names(taken):
    roles = ("red", "green", "blue", "undefined")
    assert taken(model_of("blue", "green", "red", "nir"), [""] * 4, roles=roles) == [3, 2, 1, 4]


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_colour_model_goes_by_names_before_tags(taken, dtype):
    colours = Preprocessing(2, 2)
    ends = {"value_range": (0, 255)} if dtype == "uint16" else {}
    assert taken(colours, ("blue", "green", "red"), dtype, **ends) == [3, 2, 1]
    with pytest.raises(ImageError, match=r"1: nir, 2: red, 3: green.*takes red, green, blue"):
        taken(colours, ("nir", "red", "green"), dtype, **ends)


def test_a_satellites_first_bands_are_not_taken_for_red_green_and_blue(taken):
    with pytest.raises(ImageError, match="nothing says which of the bands 1: B2, 2: B3, 3: B4"):
        taken(Preprocessing(2, 2), ("B2", "B3", "B4"), value_range=(0, 255))


def test_bands_are_asked_for_by_name_or_number(taken):
    names = ("blue", "green", "red", "nir")
    options = {"value_range": (0, 255)}
    assert taken(Preprocessing(2, 2), names, bands=("NIR", "red", 2), **options) == [4, 3, 2]
    with pytest.raises(ImageError, match=r"4: nir, so there is no band swir"):
        taken(Preprocessing(2, 2), names, bands=("swir", "nir", "red"), **options)


def test_names_must_be_as_many_as_the_bands_and_differ(taken):
    with pytest.raises(ImageError, match="it has 2 bands, and `band_names` has 3"):
        taken(model_of("VV", "VH"), ("", ""), band_names="VV,VH,angle")
    with pytest.raises(RsedgeError, match="a name of its own"):
        ReadOptions(band_names=["VV", "vv"])


@pytest.mark.parametrize(
    "form", ["{}_median", "0_{}", "LC08_190029_20230601_SR_{}", "Resize (Layer ({}:a.dat):b.dat)"]
)
def test_what_a_program_adds_to_a_name_leaves_it_the_same_band(taken, form):
    names = [form.format(name) for name in ("B2", "B3", "B4")]
    assert taken(model_of("B4", "B2"), names) == [3, 1]
    with pytest.raises(ImageError, match="nothing says which"):
        taken(Preprocessing(2, 2), names, value_range=(0, 255))


@pytest.mark.parametrize("name", ["B4_stdDev", "change_B4", "2023_B8_B4"])
def test_what_is_computed_from_a_band_is_another_band(name):
    assert key_of(name) != key_of("B4")


@pytest.mark.parametrize("form", ["june_{}", "june.{}", "Resize (Band {}:june.dat)", "band_data"])
def test_descriptions_that_only_name_the_file_leave_the_bands_in_position(taken, form):
    assert taken(model_of("VH", "VV"), [form.format(1), form.format(2)]) == [1, 2]


def test_bands_of_one_polarisation_are_told_apart_by_their_whole_names(taken):
    names = ("VV_after", "VV_before")
    assert taken(model_of("VV_before", "VV_after"), names) == [2, 1]
    assert taken(model_of("Sigma0_VV_db"), ("Sigma0_VV", "Sigma0_VV_db")) == [2]
    assert taken(Preprocessing(2, 2), names, bands=["VV_before"], value_range=(0, 5)) == [102] * 3


def test_several_dates_never_stand_for_one_nor_one_for_several(taken):
    with pytest.raises(ImageError, match="it has no VV"):
        taken(model_of("VV", "VH", "VV", "VH"), ("VV", "VH"))
    with pytest.raises(ImageError, match=r"it has no B8A .*, or more than one"):
        taken(model_of("B8A"), ("0_B8A", "1_B8A"))
    assert taken(model_of("2020_B8A", "2021_B8A"), ("2019_B8A", "2020_B8A")) == [1, 2]


def test_one_red_edge_never_stands_for_another(taken):
    with pytest.raises(ImageError, match="it has no B05"):
        taken(model_of(SENTINEL_2[4]), ("B06", "B8A"))
    with pytest.raises(ImageError, match="it has no rededge1"):
        taken(model_of("rededge1"), ("rededge2",))
    assert taken(model_of(SENTINEL_2[5]), ("rededge1", "rededge2", "rededge3")) == [2]
    assert not model_of(SENTINEL_2[4]).is_fed_like(model_of(SENTINEL_2[5]))


@pytest.mark.parametrize("count", [7, 16], ids=["MODIS", "Himawari"])
def test_other_sensors_with_zeros_in_their_names_are_not_taken_for_sentinel_2(taken, count):
    names = [f"B{number:02}" for number in range(1, count + 1)]
    with pytest.raises(ImageError, match="nothing says which"):
        taken(Preprocessing(2, 2), names, value_range=(0, 255))


def test_a_band_with_no_name_does_not_excuse_the_order_of_the_others(taken):
    model = model_of("VV", "VH", Band())
    assert taken(model, ("VV", "VH", "")) == [1, 2, 3]
    with pytest.raises(ImageError, match="Put its bands in that order"):
        taken(model, ("VH", "VV", ""))


def test_a_file_that_describes_its_band_by_its_own_name_is_named_as_any_other(tmp_path):
    for number, stem in enumerate(("farm_nir", "farm_red"), 1):
        values = np.full((2, 2, 1), number, "uint16")
        write_raster(tmp_path / f"{stem}.tif", values, descriptions=[stem])
    assert model_of("red", "nir").prepare(tmp_path)[0, 0].tolist() == [2, 1]


def test_a_product_is_not_told_to_rename_its_bands(tmp_path):
    product = landsat(tmp_path, np.full((2, 2, 3), 90, "uint8"))
    with pytest.raises(ImageError, match=r"it has no rot.*export the model with `band_names`"):
        model_of("rot").prepare(product)


def test_a_picture_for_a_person_has_its_colours_by_their_names(tmp_path):
    values = np.random.default_rng(0).integers(0, 100, (8, 8, 4), "uint16")
    values[:, :, 2] += 1000
    names = ("blue", "green", "red", "nir")
    path = write_raster(tmp_path / "a.tif", values, descriptions=names)
    with open_image(path) as view:
        pictures = view.preview(view.window, 8)[0], np.asarray(thumbnail(path, 8))
    assert [each.mean(axis=(0, 1)).argmax() for each in pictures] == [0, 0]


@pytest.mark.parametrize(
    "names",
    [
        ("B2 (490 nm)", "B3 (560 nm)", "B4 (665 nm)", "B8 (842 nm)"),
        ("Blue-475", "Green-560", "Red-668", "NIR-842", "Red edge-717"),
        ("rhos_492", "rhos_560", "rhos_665", "rhos_833"),
        ("SR_B2", "SR_B3", "SR_B4", "SR_B5", "SR_B6"),
        ("SR_B1", "SR_B2", "SR_B3", "SR_B4", "SR_B5", "ST_B6"),
        ("Blue", "Green", "Red", "NIR_Broad", "NIR_Narrow"),
    ],
)
def test_names_that_imply_a_wavelength_give_the_colours(taken, names):
    assert taken(Preprocessing(2, 2), names, "uint8") == [3, 2, 1]
    assert taken(model_of("B02", "B03", "B04", "B08"), names) == [1, 2, 3, 4]


def test_landsats_infrared_never_stands_for_the_red_edge_of_the_same_number(taken):
    model = model_of(*SENTINEL_2[3:6])
    with pytest.raises(ImageError, match="it has no B05"):
        taken(model, ("SR_B4", "SR_B5", "SR_B6"))
