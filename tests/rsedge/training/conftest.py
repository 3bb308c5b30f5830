import shutil

import pytest


@pytest.fixture(scope="session")
def few_scenes(scenes, tmp_path_factory):
    """Five of each class, for the tests to which it doesn't matter what is learnt."""
    folder = tmp_path_factory.mktemp("few")
    for source in filter(lambda entry: entry.is_dir(), scenes.iterdir()):
        (folder / source.name).mkdir()
        for file in sorted(source.iterdir())[:5]:
            shutil.copy(file, folder / source.name)
    return folder
