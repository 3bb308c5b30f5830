import gc
from importlib import import_module, metadata

import pytest

from rsedge_runtime import Preprocessing, extras
from rsedge_runtime.extras import installed_version, load
from rsedge_runtime.imagery.preprocessor import Preprocessor
from rsedge_runtime.options import ReadOptions


@pytest.mark.parametrize("name", ["numpy", "pillow", "onnxruntime", "nvidia-ml-py"])
def test_versions_are_those_that_pip_reports(name):
    assert installed_version(name) == metadata.version(name)


def test_a_longer_name_is_another_package(tmp_path, monkeypatch):
    (tmp_path / "thing_gpu-1.2.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert (installed_version("thing"), installed_version("thing-gpu")) == (None, "1.2")


@pytest.mark.parametrize(
    ("cause", "raised"), [("KeyboardInterrupt", KeyboardInterrupt), ("OSError", ImportError)]
)
def test_ctrl_c_in_an_import_is_not_a_broken_package(tmp_path, monkeypatch, cause, raised):
    source = f"raise ImportError('initialization failed') from {cause}()"
    (tmp_path / "bound_by_pybind.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(raised):
        load("bound_by_pybind")


def test_an_import_leaves_the_garbage_collector_as_the_program_set_it(tmp_path, monkeypatch):
    (tmp_path / "loaded_late.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    gc.freeze()
    try:
        load("loaded_late")
        assert gc.get_freeze_count() > 10_000
        assert gc.isenabled()
    finally:
        gc.unfreeze()


def test_ctrl_c_while_gdal_is_warmed_up_is_not_swallowed(monkeypatch):
    def interrupted(module):
        if module.endswith("gdal_access"):
            raise ImportError("initialization failed") from KeyboardInterrupt()
        return import_module(module)

    monkeypatch.setattr(extras, "import_module", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Preprocessor(Preprocessing(), ReadOptions(bands=(4, 3, 2))).warm_up()
