import pytest

from rsedge_export.description.metadata import read_metadata
from rsedge_export.description.model_config import ModelConfig
from rsedge_runtime import RsedgeError
from tests.fuzzing import accepted

ULTRALYTICS = {"task": "classify", "names": "{0: 'a', 1: 'b'}"}
DEEPNESS = {"standardization_mean": "[0.1, 0.2]", "standardization_std": '["0.3", 0.4]'}


@pytest.mark.parametrize(("size", "crop"), [("[32, 32]", 1), ("32", 1), ("[32, 64]", False)])
def test_ultralytics_crops_only_for_a_square_input(size, crop):
    assert read_metadata(ULTRALYTICS | {"imgsz": size}, "m.onnx").crop == crop


@pytest.mark.parametrize(
    ("entries", "facts"),
    [
        (DEEPNESS, ModelConfig(mean=(0.1, 0.2), std=(0.3, 0.4))),
        ({"model_type": '"Recognition"'}, ModelConfig(mean=(0,), std=(1,))),
        ({"model_type": "vit"}, ModelConfig()),
        ({"class_names": '[{"1": "b", "0": "a"}]'}, ModelConfig(classes=("a", "b"))),
        (
            {"Image.BitmapPixelFormat": "Bgr8", "Image.NominalPixelRange": "NominalRange_0_255"},
            ModelConfig(mean=(0,), std=(1 / 255,), bgr=True),
        ),
    ],
)
def test_deepnesss_keys_and_onnxs_own_are_read(entries, facts):
    assert read_metadata(entries, "m.onnx") == facts


def test_a_value_over_the_limit_is_refused():
    with pytest.raises(ValueError, match="limit of 1,000,000 characters"):
        read_metadata({"names": "[" + "1," * 500_000}, "m.onnx")


def test_damaged_metadata_is_refused_or_else_well_formed():
    def parse(content):
        values = content.decode(errors="replace").split("|")
        return read_metadata(dict(zip(["names", *DEEPNESS], values, strict=False)), "m.onnx")

    content = b"{0: 'forest', 1: 'river'}|[0.485, 0.456]|[0.229, 0.224]"
    found = accepted(content, parse, refusal=(RsedgeError, TypeError, ValueError))
    named = [facts.classes for facts in found if facts.classes]
    assert 40 < len(named) <= len(found) < 200
    assert all(isinstance(name, str) for names in named for name in names)
    assert all(min(facts.std) > 0 for facts in found if facts.std)
