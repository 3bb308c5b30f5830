import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest

from rsedge_export import export
from rsedge_runtime import Classifier, benchmark
from rsedge_runtime.benchmarking.results import Conditions, Latency
from rsedge_runtime.datasets import Scene
from rsedge_runtime.device.jetson import Jetson
from rsedge_runtime.inference.evaluation import score
from rsedge_runtime.storage import records
from rsedge_runtime.tasks import SINGLE_LABEL
from tests.standins import ROOT

HOSTILE = '<script>alert("$x^$")</script>'

EVALUATION = json.loads((ROOT / "tests/stored/0aa6107/evaluation.json").read_text())


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.rows, self.text = [], [], [], ""
        self.feed(file.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]
        self.rows += [[]] if tag == "tr" else []

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1] == "td":
            self.rows[-1].append(data)


@pytest.fixture(scope="module")
def measured(exit_bundle, scenes):
    """As on a machine with nothing else to do."""
    options = {"backend": "cpu", "precisions": ["int8"], "batch_sizes": [1], "duration": 0.01}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rsedge_runtime.benchmarking.in_fresh_process", lambda f, case: f(case))
        result = benchmark(exit_bundle, scenes, **options)
    rows = {name: getattr(result, name) for name in ("results", "files_to_labels", "budgets")}
    calm = {
        name: tuple(replace(x, processor_share=1.0) for x in each) for name, each in rows.items()
    }
    return replace(result, **calm)


def written(path, record):
    path.write_text(records.dumps(record, 1))
    return path


def test_results_of_several_devices_make_one_self_contained_page(
    rsedge, run, bundle, measured, tmp_path
):
    def on(board, *figures):
        rows = [
            replace(
                measured.results[0],
                precision=p,
                latency_ms=Latency(ms, ms, ms),
                accuracy=x,
                conditions=c,
            )
            for p, ms, x, c in figures
        ]
        return replace(
            measured, machine=replace(measured.machine, jetson=Jetson(board)), results=tuple(rows)
        )

    power = Conditions(power_w=7.0, power_source="VDD_IN", energy_mj_per_image=12.34)
    slow = written(tmp_path / "a.json", on("Slow", ("fp32", 9, 0.97, None), ("int8", 4, 0.9, None)))
    fast = written(
        tmp_path / "b.json", on(HOSTILE, ("fp16", 2, 0.95, power), ("int8", 1, 0.9, None))
    )
    rsedge("report", run, bundle, slow, fast, "-o", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert [(row[1], row[3]) for row in page.rows if "★" in row] == [
        ("int8", "1.00"),
        ("fp16", "2.00"),
        ("fp32", "9.00"),
    ]
    assert (page.tags.count("svg"), page.text.count("mJ/image")) == (2 + 4 + 2 * 2, 1)
    assert all(text in page.text for text in ("12.34", "int8-tensorrt", "training loss", HOSTILE))
    assert all(text in page.text for text in ("Reliability", "validation accuracy", "macro F1"))
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert "script" not in page.tags


def test_mistakes_show_the_worst_first_and_names_stay_text(rsedge, images, tmp_path):
    gone, kept = tmp_path / "gone.jpg", shutil.copy(images[0], tmp_path / '"><img onerror=x>.jpg')
    scenes = [Scene(gone, HOSTILE), Scene(kept, "b"), Scene(kept, "b")]
    result = score(
        SINGLE_LABEL,
        np.log([[0.3, 0.7], [0.9, 0.1], [0.2, 0.8]]),
        scenes,
        [HOSTILE, "b"],
        "cpu",
        "int8",
    )
    assert [(x.label, round(x.confidence, 6)) for x in result.mistakes] == [
        ("b", 0.9),
        (HOSTILE, 0.7),
    ]
    rsedge("report", written(tmp_path / "e.json", result), "-o", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert (page.tags.count("img"), "script" in page.tags) == (1, False)
    assert all(text in page.text for text in (f"taken for {HOSTILE}, 90%", "not on this machine"))
    rsedge("report", tmp_path / "e.json", "-o", tmp_path / "bare.html", "--no-thumbnails")
    assert "img" not in Page(tmp_path / "bare.html").tags


def test_the_terminal_tables_need_neither_jinja2_nor_matplotlib():
    code = (
        "import sys; sys.modules.update(jinja2=None, markupsafe=None, matplotlib=None);"
        "from rsedge.cli import main; main()"
    )
    command = [sys.executable, "-c", code, "inspect", ROOT / "tests/stored/0aa6107/bundle"]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "kept in float" in process.stdout, process.stderr


def test_the_headline_figures_are_those_of_the_bundle(rsedge, tmp_path, bundle, validated, unseen):
    options = {"calibration": validated, "test": unseen / "test", "precisions": ["fp32"]}
    export(bundle / "fp32.onnx", tmp_path / "b", **options)
    shipped = Classifier(tmp_path / "b").evaluate(unseen / "test")
    rsedge("report", ROOT / "tests/stored/0aa6107/run", tmp_path / "b", "-o", tmp_path / "r.html")
    cards = re.findall(r"<div><b>([\d.]+)%</b>(.*?)</div>", (tmp_path / "r.html").read_text())
    assert [name for _, name in cards] == ["accuracy", "calibration error"]
    expected = 100 * shipped.accuracy, 100 * shipped.calibration_error
    assert [float(figure) for figure, _ in cards] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("row_change", "benchmark_change", "starred"),
    [
        ({}, {}, ["1.00", "9.00"]),
        ({"processor_share": 0.3}, {}, ["9.00"]),
        ({}, {"data_digest": "other"}, []),
        ({}, {"data_digest": None}, ["1.00", "9.00"]),
        ({}, {"data_digest": None, "images": 7}, []),
    ],
)
def test_no_row_wins_that_was_disturbed_or_had_other_scenes(
    rsedge, measured, tmp_path, row_change, benchmark_change, starred
):
    slow = replace(measured.results[0], latency_ms=Latency(9, 9, 9), accuracy=0.97)
    fast = replace(slow, latency_ms=Latency(1, 1, 1), accuracy=0.9, **row_change)
    plain = replace(measured, files_to_labels=(), budgets=None)
    one = written(tmp_path / "a.json", replace(plain, results=(slow,)))
    other = written(tmp_path / "b.json", replace(plain, results=(fast,), **benchmark_change))
    rsedge("report", one, other, "-o", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert [row[3] for row in page.rows if "★" in row] == starred
    assert ("got 30% of the processor" in page.text) == bool(row_change)


@pytest.mark.parametrize(
    ("limit", "deadline_ms", "status"),
    [("--max-p99-ms 1e9", None, 1), ("--min-accuracy 0", 5.0, 1), ("--min-accuracy 0", None, 0)],
)
def test_a_disturbed_row_passes_no_limit_that_depends_on_time(
    rsedge, measured, monkeypatch, limit, deadline_ms, status
):
    row = replace(measured.results[0], processor_share=0.2, deadline_ms=deadline_ms)
    disturbed = replace(measured, results=(row,))
    monkeypatch.setattr(
        "rsedge.cli.commands.benchmark.benchmark_bundle", lambda *_, **__: disturbed
    )
    said = rsedge("benchmark", "b", "--data", "d", *limit.split(), status=status)
    assert ("left it 20% of the processor" in said.stderr) == bool(status)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "There is no"),
        ("[1, 2", "damaged or not a result"),
        ('{"results": 1, "format_version": 1}', "model is missing"),
        pytest.param(json.dumps(EVALUATION | {"task": "x"}), "there is no task 'x'", id="task"),
        (json.dumps({"results": [], "format_version": 2}), "Upgrade rsedge"),
    ],
)
def test_what_is_not_a_result_is_named(rsedge, tmp_path, content, message):
    if content:
        (tmp_path / "x.json").write_text(content)
    assert (
        message in rsedge("report", tmp_path / "x.json", "-o", tmp_path / "r.html", status=1).stderr
    )
    assert not (tmp_path / "r.html").exists()


@pytest.mark.parametrize(
    ("limits", "miss"),
    [
        ("--min-accuracy 0.9 --max-p99-ms 5", None),
        ("--min-accuracy 0.91", "int8, files to labels has an accuracy of 0.9000"),
        ("--min-accuracy 0.93", "int8, batch 1 has an accuracy of 0.9200"),
        ("--max-p99-ms 4.9", "int8, files to labels has a p99 of 5.000 ms"),
        ("--max-p99-ms nan", "int8, batch 1 has a p99"),
    ],
)
def test_the_benchmark_gates_on_its_limits_and_still_writes(
    rsedge, measured, tmp_path, monkeypatch, limits, miss
):
    network = replace(measured.results[0], latency_ms=Latency(1, 1, 2), accuracy=0.92)
    files = replace(measured.files_to_labels[0], latency_ms=Latency(1, 1, 5), accuracy=0.9)
    fixed = replace(measured, results=(network,), files_to_labels=(files,))
    monkeypatch.setattr("rsedge.cli.commands.benchmark.benchmark_bundle", lambda *_, **__: fixed)
    flags = ("--data", "d", "-o", tmp_path / "b.json", *limits.split())
    assert (miss or "") in rsedge("benchmark", "b", *flags, status=int(bool(miss))).stderr
    assert (tmp_path / "b.json").exists()
    assert "--data" in rsedge("benchmark", "b", "--min-accuracy", 0.9, status=2).stderr
