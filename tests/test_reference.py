import dataclasses
import doctest
import inspect
import re
import shutil
from importlib import import_module

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image

from scripts.keywords import stub, stub_path
from scripts.reference import DOCS, PAGES, documented_members, entries, page, sections
from tests.flights import write_photos
from tests.release.surface import public_names, reachable_types
from tests.runtime.adaptation.sensors import write_labelled
from tests.standins import ROOT, write_labels
from tests.videos import write_video

NAMES, SEEN = public_names(), ("desert", "forest")
CLASSES = {name: value for name, value in NAMES.items() if inspect.isclass(value)}
METHODS = {
    f"{name}.{member}": value
    for name, kind in CLASSES.items()
    for member, value in documented_members(kind)
    if inspect.isfunction(value)
}
FUNCTIONS = {name: value for name, value in NAMES.items() if inspect.isfunction(value)}
CALLED = FUNCTIONS | METHODS | {"rsedge_runtime.Classifier": NAMES["rsedge_runtime.Classifier"]}
EXAMPLES = {k: v for k, v in (CLASSES | CALLED).items() if "Example" in sections(v)}


@pytest.mark.parametrize("package", PAGES.values())
def test_the_types_of_the_keywords_are_current(package):
    assert stub_path(package).read_text(encoding="utf-8") == stub(package), "run: make docs"


@pytest.mark.parametrize("file", PAGES)
def test_the_reference_is_current(file):
    assert (DOCS / file).read_text(encoding="utf-8") == page(PAGES[file]), "run: make docs"


def test_every_type_in_a_public_signature_is_public():
    assert reachable_types() - set(CLASSES.values()) == set()


@pytest.mark.parametrize("name", CALLED)
def test_each_function_has_its_arguments_result_and_errors(name):
    parts, signature = sections(CALLED[name]), inspect.signature(CALLED[name])
    arguments = [each for each in signature.parameters if each != "self"]
    assert [each.lstrip("*") for each in entries(parts.get("Args", ""))] == arguments
    assert ("Returns" in parts) == (signature.return_annotation not in (None, "None"))
    errors = set(entries(parts.get("Raises", "")))
    assert bool(errors) == bool(arguments)
    assert errors <= {kind.__name__ for kind in CLASSES.values()}


@pytest.mark.parametrize("name", [k for k, v in CLASSES.items() if dataclasses.is_dataclass(v)])
def test_each_record_has_its_attributes(name):
    kinds = CLASSES[name].__mro__[-2::-1]
    described = [key for kind in kinds for key in entries(sections(kind).get("Attributes", ""))]
    assert described == [field.name for field in dataclasses.fields(CLASSES[name])]


def test_every_function_that_needs_no_gpu_has_an_example():
    assert set(FUNCTIONS) - set(EXAMPLES) == {"rsedge_runtime.build"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_gives_what_it_shows(name, store, tmp_path, monkeypatch):
    stored = ROOT / "tests/stored/01a4b77"
    for folder in ("bundle", "run", "scenes"):
        shutil.copytree(stored / folder, tmp_path / folder)
    shutil.copy(stored / "rasters/a.tif", tmp_path / "ortho.tif")
    stills = [np.asarray(Image.open(stored / f"scenes/{x}/{x}_001.jpg")) for x in SEEN]
    write_video(tmp_path / "flight.mp4", np.repeat(stills, 10, axis=0))
    with rasterio.open(tmp_path / "ortho.tif") as raster:
        boxes = [shapely.box(*raster.window_bounds(((0, 32), (x, x + 32)))) for x in (0, 32)]
        write_labels(
            tmp_path / "labels.geojson", zip(SEEN, boxes, strict=True), raster.crs.to_wkt()
        )
    if '"photos"' in sections(EXAMPLES[name])["Example"]:
        write_photos(tmp_path / "photos", count=3)
    if '"deployed"' in sections(EXAMPLES[name])["Example"]:
        shutil.copytree(store["trusted"], tmp_path / "deployed")
        write_labelled(store["unseen"] / "test", tmp_path / "labelled")
    monkeypatch.chdir(tmp_path)
    package = import_module(re.match(r"\w+", name)[0])
    names = {each: getattr(package, each) for each in package.__all__}
    example = doctest.DocTestParser().get_doctest(
        sections(EXAMPLES[name])["Example"], names, name, None, 0
    )
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, bool(tried)) == (0, True)
