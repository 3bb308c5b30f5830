import json
import shutil
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely

from rsedge_runtime import RsedgeError
from rsedge_runtime.imagery.geo import vector_files, vectors
from rsedge_runtime.imagery.geo.vectors import read_layers
from tests.fuzzing import accepted
from tests.standins import write_labels

POINT = {"type": "Point", "coordinates": [15.5, 45.5]}


def write(path, *names, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    features = [(name, shapely.box(x, 0, x + 1, 1)) for x, name in enumerate(names)]
    if path.suffix == ".gdb":
        options |= {"driver": "OpenFileGDB", "geometry_type": "Polygon"}
        wkb = shapely.to_wkb([shape for _, shape in features])
        values = [np.array(names, object)]
        pyogrio.raw.write(path, wkb, values, ["class"], crs="EPSG:4326", **options)
        return path
    return write_labels(path, features, "EPSG:4326", **options)


def read(path, field="class", **options):
    layers = read_layers(path, "", field=field, **options)
    return {layer.name: [x for own in layer.fields.values() for x in own] for layer in layers}


def zipped(folder):
    archive = shutil.make_archive(str(folder), "zip", folder)
    shutil.rmtree(folder)
    return folder.parent / archive


def feature(name):
    return {"type": "Feature", "properties": {"class": name}, "geometry": POINT}


def kml(*folders):
    """Each folder is its name and its placemarks' names."""
    point = "<Point><coordinates>15.5,45.5</coordinates></Point>"
    edges = "<north>46</north><south>45</south><east>16</east><west>15</west>"
    body = f"<GroundOverlay><Icon><href>a.png</href></Icon><LatLonBox>{edges}</LatLonBox>"
    body += "</GroundOverlay>"
    for folder, *names in folders:
        marks = "".join(f"<Placemark><name>{name}</name>{point}</Placemark>" for name in names)
        body += f"<Folder><name>{folder}</name>{marks}</Folder>"
    return f"<kml><Document>{body}</Document></kml>"


@pytest.mark.parametrize("name", ["a.kml", "a.KMZ"])
def test_the_folders_of_a_kml_are_one_layer_without_its_overlays(tmp_path, name):
    text, path = kml(("R&amp;D", "a", "b"), ("south", "c"), ("R&amp;D", "d")), tmp_path / name
    if name == "a.kml":
        path.write_text(text)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("doc.kml", text)
    assert read(path, "name") == {name: ["a", "b", "c", "d"]}
    assert read(path, "Folder") == {name: ["R&D", "R&D", "south", "R&D"]}
    assert read(path, "name", layer="r&d") == {name: ["a", "b", "d"]}


def test_layers_are_chosen_by_name_in_any_letter_case(tmp_path):
    for name, field in (("north", "crop"), ("South", "Class"), ("west", "class")):
        path = write(tmp_path / "a.gpkg", name, layer=name, field=field)
    assert read(path, "CLASS", layer=["south", "north"]) == {"South": ["South"], "north": []}
    with pytest.raises(
        RsedgeError, match=r"no layer 'east'\. Give `layer` one of north, South, west"
    ):
        read(path, layer="east")


def test_every_dataset_in_an_archive_is_found_at_any_depth(tmp_path):
    write(tmp_path / "all/2019/fields.shp", "a")
    write(tmp_path / "all/2020/fields.shp", "b")
    write(tmp_path / "all/более/survey.gdb", "c")
    write(tmp_path / "all/inner/deep/roads.shp", "d")
    zipped(tmp_path / "all/inner")
    (tmp_path / "all/metadata.json").write_text('{"author": "me"}')
    (tmp_path / "all/__MACOSX").mkdir()
    (tmp_path / "all/__MACOSX/._fields.shp").write_text("litter")
    path = zipped(tmp_path / "all")
    everything = {
        "2019/fields.shp": ["a"],
        "2020/fields.shp": ["b"],
        "roads": ["d"],
        "survey": ["c"],
    }
    assert read(path) == everything
    assert read(path, layer="2020/fields.shp") == {"2020/fields.shp": ["b"]}
    assert read(path, layer="roads.shp") == {"roads": ["d"]}
    assert read(path / "2019/fields.shp") == {"fields": ["a"]}
    with pytest.raises(RsedgeError, match="There is no file"):
        read(path / "2021/fields.shp")


def test_an_archive_that_lacks_files_says_which(tmp_path):
    write(tmp_path / "part/a.shp", "oak").with_suffix(".shx").unlink()
    with pytest.raises(RsedgeError, match=r"part\.zip lacks a\.shx"):
        read(zipped(tmp_path / "part"))
    (tmp_path / "other").mkdir()
    (tmp_path / "other/a.dxf").write_text("0\nEOF\n")
    with pytest.raises(RsedgeError, match=r"holds no file that ends in \.shp.*Unpack it"):
        read(zipped(tmp_path / "other"))


def test_a_geodatabase_is_read_as_a_folder_and_zipped(tmp_path):
    assert read(path := write(tmp_path / "a.gdb", "oak")) == {"a": ["oak"]}
    assert read(zipped(path)) == {"a": ["oak"]}


def test_a_shapefile_that_names_no_code_page_is_read_as_utf8(tmp_path):
    path = write(tmp_path / "a.shp", "森林", encoding="UTF-8", field="类")
    path.with_suffix(".cpg").unlink()
    assert read(path, "类") == {"a": ["森林"]}


def test_other_text_needs_its_code_page_but_only_where_it_is_read(tmp_path):
    path = write(tmp_path / "a.shp", "лес", encoding="CP1251")
    assert read(path) == {"a": ["лес"]}
    path.with_suffix(".cpg").unlink()
    with pytest.raises(RsedgeError, match=r"put a \.cpg file beside"):
        read(path)
    assert len(read_layers(path, "")[0].shapes) == 1


@pytest.mark.parametrize("name", ["a.geojson", "a.geojsonl"])
def test_no_entry_of_a_geojson_file_is_dropped(tmp_path, name):
    features = [feature("a"), feature("b"), feature("c") | {"type": "feature"}, POINT]
    del features[1]["type"]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    (tmp_path / name).write_text(
        text if name == "a.geojson" else "\n".join(map(json.dumps, features))
    )
    (layer,) = read_layers(tmp_path / name, "", field="class")
    assert layer.fields["class"].tolist() == ["a", "b", "c", None]
    assert layer.shapes.tolist() == [shapely.Point(15.5, 45.5)] * 4


def test_a_file_over_a_limit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    with (tmp_path / "large.geojson").open("wb") as file:
        file.truncate(vector_files.MOST_BYTES + 1)
    with pytest.raises(RsedgeError, match="over the limit of 2 GB"):
        read(tmp_path / "large.geojson")
    for name in "ab":
        write(tmp_path / "a.gpkg", "x", "y", layer=name)
    monkeypatch.setattr(vectors, "MOST_FEATURES", 3)
    with pytest.raises(RsedgeError, match="over the limit of 3 features"):
        read(tmp_path / "a.gpkg")
    assert read(tmp_path / "a.gpkg", layer="a") == {"a": ["x", "y"]}


@pytest.mark.parametrize("name", ["a.zip", "a.kmz"])
def test_an_archive_counts_as_what_it_unpacks_to(tmp_path, monkeypatch, name):
    with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", kml(("a", "b")) + " " * 10_000)
    monkeypatch.setattr(vector_files, "MOST_BYTES", 5000)
    with pytest.raises(RsedgeError, match="over the limit"):
        read(tmp_path / name)


def test_damaged_geojson_is_refused_or_else_keeps_every_entry(tmp_path):
    def parse(content):
        (tmp_path / "a.geojson").write_bytes(content)
        (layer,) = read_layers(tmp_path / "a.geojson", "", field="class")
        return content, layer

    document = {"type": "FeatureCollection", "features": [feature(name) for name in "abcd"]}
    found = accepted(json.dumps(document, indent=2).encode(), parse, count=150)
    assert 10 < len(found) < 150
    for content, layer in found:
        entries = json.loads(content.decode(errors="replace"), strict=False).get("features", ())
        assert len(layer.shapes) == len(entries)


def test_a_damaged_archive_is_refused_or_else_gives_its_labels(tmp_path):
    def parse(content):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.zip").write_bytes(content)
        return read(path)

    write(tmp_path / "a/deep/fields.geojson", "oak", "ash")
    content = zipped(tmp_path / "a").read_bytes()
    found = accepted(content, parse, count=100)
    assert 5 < len(found) < 100
    assert all(list(layers.values()) == [["oak", "ash"]] for layers in found)
