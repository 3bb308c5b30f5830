from dataclasses import fields

from rsedge_export.description.model_config import ModelConfig
from rsedge_runtime import Preprocessing


def test_every_part_of_a_preprocessing_has_its_way_to_the_bundle():
    renamed = {"height", "width", "resize", "grey"}  # `size`, `interpolation` and `channels`
    assert {x.name for x in fields(Preprocessing)} - renamed <= {
        x.name for x in fields(ModelConfig)
    }
