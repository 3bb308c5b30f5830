from importlib import metadata

import pytest

from rsedge_runtime.extras import installed_version


@pytest.mark.parametrize("name", ["numpy", "pillow", "onnxruntime", "nvidia-ml-py"])
def test_versions_are_those_that_pip_reports(name):
    assert installed_version(name) == metadata.version(name)


def test_a_longer_name_is_another_package(tmp_path, monkeypatch):
    (tmp_path / "thing_gpu-1.2.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert (installed_version("thing"), installed_version("thing-gpu")) == (None, "1.2")
