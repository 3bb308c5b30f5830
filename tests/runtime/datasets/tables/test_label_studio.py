import base64
import csv
import json
from urllib.parse import quote

import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, files_of
from rsedge_runtime.datasets.tables.labels.single_label import SeveralLabelsError
from rsedge_runtime.options import DataOptions
from rsedge_runtime.tasks import MULTI_LABEL, SINGLE_LABEL
from tests.fuzzing import accepted
from tests.standins import write_images

FILES = ("a.jpg", "vue aérienne (2).jpg", "c.jpg")
FORMATS = ("csv", "tsv", "min.json", "json")
SKIPPED = {"was_cancelled": True, "result": []}


@pytest.fixture
def photos(tmp_path):
    return write_images(tmp_path / "photos", *FILES)


def chosen(*names, **more):
    result = {"from_name": "land", "type": "choices", "value": {"choices": list(names)}}
    return {"result": [result], **more}


def task(image, *annotations):
    guess = [chosen("predicted")]
    return {"data": {"image": image}, "annotations": list(annotations), "predictions": guess}


def flat_records(tasks):
    """A skipped annotation has no record, and a task with none has one without a label."""
    for number, each in enumerate(tasks, 1):
        for annotation in each["annotations"] or [None]:
            record = each["data"] | {"id": number, "annotator": 1, "lead_time": 2.5}
            record["annotation_id"] = number if annotation else None
            for result in annotation["result"] if annotation else ():
                value = result["value"]
                names = value.get("choices")
                record[result["from_name"]] = [value] if not names else value
                if names and len(names) == 1:
                    record[result["from_name"]] = names[0]
            if annotation != SKIPPED:
                yield record


def export(folder, kind, *tasks):
    path = folder.parent / f"export.{kind}"
    records = list(flat_records(tasks))
    if kind.endswith("json"):
        path.write_text(json.dumps(tasks if kind == "json" else records))
        return path
    with path.open("w", encoding="utf-8", newline="") as file:
        keys = sorted({key for record in records for key in record})
        writer = csv.DictWriter(file, keys, delimiter="," if kind == "csv" else "\t")
        writer.writeheader()
        for record in records:
            nested = {k: json.dumps(x) for k, x in record.items() if isinstance(x, (dict, list))}
            writer.writerow(record | nested)
    return path


def read(path, columns=None, task=SINGLE_LABEL):
    scenes = task.read(
        Data.at(path, DataOptions(images=path.parent / "photos", columns=columns)), ()
    ).scenes
    return {scene.path.name: scene.label for scene in scenes}


def in_storage(name):
    address = base64.urlsafe_b64encode(f"gs://bucket/day 1/{name}".encode()).decode()
    return f"/tasks/7/resolve/?fileuri={address}"


@pytest.mark.parametrize(
    "address",
    [
        lambda name: (
            "/data/upload/3/0f3a9c1e-" + quote(name.replace(" (2)", " 2").replace(" ", "_"))
        ),
        lambda name: "/data/local-files/?d=" + quote(f"day 1\\{name}"),
        lambda name: "http://localhost:8080/data/local-files/?d=" + quote(f"survey/{name}"),
        lambda name: f"s3://bucket/day 1/{name}",
        lambda name: f"https://host/day%201/{quote(name)}?Expires=1&Signature=a/b.png",
        in_storage,
    ],
    ids=["upload", "windows", "local", "s3", "signed", "resolved"],
)
def test_each_kind_of_address_finds_its_image(photos, address):
    path = export(photos, "csv", *(task(address(name), chosen("x")) for name in FILES))
    assert read(path) == dict.fromkeys(FILES, "x")


def test_no_signature_is_shown_for_a_missing_image(photos):
    path = export(photos, "csv", task("https://host/z.jpg?Expires=1&abc=se/cret", chosen("x")))
    with pytest.raises(RsedgeError, match=r"no file 'https://host/z\.jpg'") as error:
        read(path)
    assert "cret" not in str(error.value)


@pytest.mark.parametrize("kind", FORMATS)
def test_only_submitted_annotations_are_labels(photos, kind):
    tasks = [
        task(FILES[0], chosen("bare soil"), SKIPPED, chosen("bare soil")),
        task(FILES[1], chosen("a;b")),
        task(FILES[2], {"result": []}),
        task("skipped.jpg", SKIPPED),
        task("absent.jpg"),
    ]
    path = export(photos, kind, *tasks)
    assert read(path) == {FILES[0]: "bare soil", FILES[1]: "a;b"}
    assert set(files_of(Data.at(path, DataOptions(images=photos)))) == {
        path,
        *(photos / name for name in FILES),
    }


@pytest.mark.parametrize("kind", FORMATS)
def test_several_choices_are_several_labels(photos, kind):
    answers = chosen("water", "bare soil"), chosen("dunes, sand"), {"result": []}
    path = export(photos, kind, *map(task, FILES, answers))
    expected = dict(zip(FILES, ("bare soil;water", "dunes, sand", ""), strict=True))
    assert read(path, task=MULTI_LABEL) == read(path, "image,land", MULTI_LABEL) == expected
    with pytest.raises(SeveralLabelsError, match="has the classes bare soil, water"):
        read(path, "image,land")


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("reader", [SINGLE_LABEL, MULTI_LABEL], ids=lambda x: x.name)
def test_annotators_who_disagree_are_asked_about(photos, kind, reader):
    votes = ("xx", "yxx", "xy")
    path = export(
        photos, kind, *(task(x, *map(chosen, y)) for x, y in zip(FILES, votes, strict=True))
    )
    with pytest.raises(RsedgeError, match=r"disagree.*image,land:majority.*image,land:unanimous"):
        read(path, task=reader)
    assert read(path, "image,land:majority", reader) == {FILES[0]: "x", FILES[1]: "x"}
    assert read(path, "image,land:unanimous", reader) == {FILES[0]: "x"}


def test_the_ground_truth_outweighs_other_annotations_and_the_tasks_data(photos):
    one = task(FILES[0], chosen("x"), chosen("y", ground_truth=True), chosen("x"))
    two = task(FILES[1])
    one["data"]["label"] = two["data"]["land"] = "imported"
    assert read(export(photos, "json", one, two)) == {FILES[0]: "y"}


@pytest.mark.parametrize("kind", FORMATS)
def test_what_is_no_class_of_a_whole_image_is_named(photos, kind):
    with pytest.raises(RsedgeError, match=r"no task has a label\. A prediction"):
        read(export(photos, kind, task(FILES[0])))
    box = {"from_name": "label", "value": {"x": 1, "y": 2, "rectanglelabels": ["car"]}}
    with pytest.raises(RsedgeError, match="label holds regions"):
        read(export(photos, kind, task(FILES[0], {"result": [box]})))
    branch = {"from_name": "tree", "value": {"taxonomy": [["water", "river"]]}}
    path = export(photos, kind, task(FILES[0], {"result": [box, branch]}))
    assert read(path) == {FILES[0]: "water/river"}
    path = export(photos, kind, task(FILES[0], {"result": [*chosen("x")["result"], branch]}))
    with pytest.raises(RsedgeError, match="`columns=image,land` or `columns=image,tree`"):
        read(path)


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_a_damaged_export_is_refused_or_else_never_labelled_by_a_prediction(photos, kind):
    path = export(photos, kind, task("a.jpg", chosen("forest")), task("c.jpg", chosen("river")))

    def parse(content):
        path.write_bytes(content)
        return read(path)

    found = accepted(path.read_bytes(), parse)
    assert 15 < len(found) < 200
    assert all(name in FILES for each in found for name in each)
    assert all(label not in (None, "predicted") for each in found for label in each.values())
