import shutil

from PIL import Image

from rsedge import train
from tests.rsedge.training.test_run import QUICK


def test_a_picture_is_found_again_under_another_name_and_format(scenes, tmp_path, caplog):
    data = tmp_path / "data"
    for name in ("residential", "river"):
        for index, image in enumerate(sorted((scenes / name).iterdir())[:12]):
            (folder := data / ("train" if index < 8 else "test") / name).mkdir(0o777, True, True)
            shutil.copy(image, folder)
    assert train(data, tmp_path / "run", **QUICK).leaked_images == 0
    assert "same picture" not in caplog.text
    Image.open(data / "train/river/river_000.jpg").save(data / "test/river/one.png")
    Image.open(data / "train/river/river_001.jpg").save(data / "test/river/two.jpg", quality=95)
    shutil.copy(data / "train/river/river_002.jpg", data / "train/residential/slip.jpg")
    assert train(data, tmp_path / "run", overwrite=True, **QUICK).leaked_images == 2
    assert "2 of the 10 test images are the same picture as a training image" in caplog.text
    assert "test/river/one.png is train/river/river_000.jpg" in caplog.text
    assert "train/residential/slip.jpg and train/river/river_002.jpg" in caplog.text
