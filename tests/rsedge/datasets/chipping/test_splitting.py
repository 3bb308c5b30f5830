from itertools import combinations

import pytest
import shapely

from rsedge import chips
from rsedge.datasets.chipping.naming import origin_in
from rsedge.datasets.chipping.splitting import validation_split
from rsedge.training.config import Settings
from rsedge.training.data.splits import split
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, read_dataset
from tests.rsedge.datasets.chipping.test_chips import PLACES, on_ground
from tests.runtime.mapping.mosaics import UTM
from tests.standins import write_labels, write_raster

FIELDS = [shapely.box(x, y, x + 24, y + 24) for x in range(0, 120, 24) for y in range(0, 96, 24)]


def cut(folder, features, **options):
    if not (out := folder / "out").exists():
        labels = [(name, on_ground(shape)) for name, shape in features]
        file = write_labels(folder / "a.gpkg", labels, UTM["crs"])
        raster = write_raster(folder / "r.tif", PLACES, **UTM)
        chips(raster, out, labels=file, field="class", **options)
    origins = {path: origin_in(path.name) for path in out.glob("*/*.tif")}
    return out, {path: box_of(origin.window) for path, origin in origins.items()}


def box_of(window):
    (top, bottom), (left, right) = window
    return shapely.box(left, top, right, bottom)


def parts(folder, features, seed=0, val_ratio=0.25, **options):
    """The boxes of the training, validation and test chips."""
    out, boxes = cut(folder, features, **options)
    settings = Settings(seed=seed, val_ratio=val_ratio)
    dataset = split(Data.at(out), read_dataset(out), settings, early_exits=False)
    return [[boxes[scene.path] for scene in part] for part in vars(dataset).values()]


def test_no_polygon_lies_on_two_sides(tmp_path):
    features, tested = [("ab"[x % 2], field) for x, field in enumerate(FIELDS)], set()
    for seed in range(3):
        found = parts(tmp_path, features, seed, tile=12)
        fields = [{x for x in FIELDS for box in part if x.contains(box)} for part in found]
        assert [len(each) for each in fields] == [12, 4, 4]
        tested |= fields[2]
    assert len(tested) > 4


def test_chips_that_all_overlap_are_split_by_blocks_of_ground(tmp_path):
    points = [shapely.Point(x, y) for x in range(4, 125, 6) for y in range(4, 93, 6)]
    found = parts(tmp_path, [("ab"[point.x > 60], point) for point in points], tile=8)
    assert min(map(len, found)) >= 20
    for one, other in combinations(map(shapely.union_all, found), 2):
        assert (one & other).area == 0


def test_one_polygon_for_each_class_leaves_nothing_to_test_on(tmp_path):
    with pytest.raises(RsedgeError, match="Label two places for each class"):
        parts(tmp_path, [("a", FIELDS[0]), ("b", FIELDS[9])], tile=12)


@pytest.mark.parametrize("stride", [16, 8])
def test_a_class_in_one_place_is_validated_on_ground_that_does_not_train(tmp_path, stride):
    fields = [("a", shapely.box(0, 0, 128, 48)), ("b", shapely.box(0, 48, 128, 96))]
    out, boxes = cut(tmp_path, fields, tile=16, stride=stride, min_cover=1)
    train, val = validation_split(read_dataset(out).scenes, 0.2, seed=0, least=10)
    assert len(train) > 2 * len(val) >= 20
    assert {scene.label for scene in val} == {"a", "b"}
    trained, validated = (shapely.union_all([boxes[x.path] for x in own]) for own in (train, val))
    assert (trained & validated).area == 0


def test_small_polygons_are_held_out_whole_until_they_are_enough(tmp_path):
    features = [("ab"[x % 2], field) for x, field in enumerate(FIELDS[:10])]
    out, boxes = cut(tmp_path, features, tile=12)
    found = validation_split(read_dataset(out).scenes, 0.2, seed=0, least=10)
    train, val = ({x for x in FIELDS for y in own if x.contains(boxes[y.path])} for own in found)
    assert len(found[1]) == 16
    assert not train & val
