"""A run that the first release began goes on with that release's data and recipe."""

from dataclasses import replace

from rsedge.models import model_spec
from rsedge.training.config import ALL_BANDS, Settings
from rsedge.training.data.normalisation import are_pictures
from rsedge.training.planning import TrainingPlan, make_plan
from rsedge.training.recipes.length import default_epochs
from rsedge_runtime.datasets import Data, Dataset, read_dataset
from rsedge_runtime.datasets.folders import read_folders
from rsedge_runtime.storage.files import is_container, list_files

_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".webp", ".bmp", ".jp2", ".j2k")


def listing(data: Data) -> Dataset:
    """It knew fewer kinds of image, no table's split, and no table among class folders."""
    if data.is_table:
        return read_dataset(replace(data, keeps_split=False))
    if not is_container(data.path):
        return read_dataset(data)  # which says what is wrong
    images = [file for file in list_files(data.path) if file.suffix.lower() in _SUFFIXES]
    return read_folders(data.path, images, columns=("path", "folder1"))


def split_settings(began: Settings, listed: Dataset, early_exits: bool) -> Settings:
    """It held out a validation set only for early exits."""
    return began if early_exits else replace(began, val_ratio=None if listed.val else 0)


def plan(dataset: Dataset, began: Settings) -> TrainingPlan:
    """It took other imagery's alpha for a band, and had no balancing and no deep supervision."""
    began = replace(with_its_length(began, dataset), balance=False)
    if not (began.bands or are_pictures(dataset.train)):
        began = replace(began, bands=ALL_BANDS)
    today = make_plan(dataset, began)
    return replace(today, recipe=replace(today.recipe, supervised=()))


def with_its_length(began: Settings, dataset: Dataset) -> Settings:
    """It trained from random weights for as long, and at the same size, as from ImageNet's."""
    if began.recipe == "paper":
        return began
    return replace(
        began,
        epochs=began.epochs or default_epochs(len(dataset.train), from_scratch=False),
        image_size=began.image_size or model_spec(began.model).preprocessing.height,
    )
