"""Which scenes train the network, and which only measure it."""

import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

from rsedge.datasets.chipping.naming import are_chips
from rsedge.training.config import DEFAULT_TRAIN_RATIO, Settings
from rsedge.training.data.leaks import Pictures, without_conflicts
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, Dataset, Scenes, class_names, read_dataset
from rsedge_runtime.datasets.dataset import classes_of
from rsedge_runtime.datasets.folders import read_folders
from rsedge_runtime.datasets.sampling import strata, stratified_split
from rsedge_runtime.datasets.tables.labels.single_label import SeveralLabelsError
from rsedge_runtime.errors import join_names
from rsedge_runtime.extras import require
from rsedge_runtime.progress import log
from rsedge_runtime.storage.files import is_container, list_files
from rsedge_runtime.tasks import MULTI_LABEL

_FOR_CONFIDENCE = 40  # validation images
_FOR_EXITS = 100
_LEAST_SPARED = 10
_MOST_SPARED = 1000
_PLENTY = 8  # images in a class


@dataclass(frozen=True, kw_only=True)
class SplitRules:
    """How a run finds and divides its scenes. It stores them, and resumes with the same.

    A change that would move a scene to another part needs a new rule here.
    """

    groups_copies: bool = True  # the copies of a picture stay on one side
    spares_enough: bool = True  # chips are held out from a part of a polygon, if need be
    always_validates: bool = True  # False holds out a validation set only for early exits
    # With these, only class folders' files of these kinds count, and a table's split doesn't.
    only_suffixes: tuple[str, ...] | None = None


_DEFAULT_RULES = SplitRules()


def list_scenes(data: Data, settings: Settings, rules: SplitRules = _DEFAULT_RULES) -> Dataset:
    """A `train_ratio` takes the place of a table's own split."""
    if rules.only_suffixes is not None:
        return _read_only(data, rules.only_suffixes)
    if settings.train_ratio is None or not data.is_table:
        return _read(data, settings.task)
    with suppress(RsedgeError):
        if (own := _read(data, settings.task)).val or own.test:
            log.warning("%s has a split of its own, which `train_ratio` replaces.", data)
    return _read(replace(data, keeps_split=False), settings.task)


def _read(data: Data, task: str | None) -> Dataset:
    if task == MULTI_LABEL.name:
        parts = vars(MULTI_LABEL.read(data, ())).items()
        return Dataset(**{k: tuple(replace(x, labels=classes_of(x)) for x in v) for k, v in parts})
    try:
        return read_dataset(data)
    except SeveralLabelsError as error:
        if task is not None:
            raise
        if not error.is_sure:
            raise RsedgeError(f'{error} If it has several, add `task="multi-label"`.') from error
    return _read(data, MULTI_LABEL.name)


def _read_only(data: Data, suffixes: tuple[str, ...]) -> Dataset:
    if data.is_table:
        return read_dataset(replace(data, keeps_split=False))
    if not is_container(data.path):
        return read_dataset(data)  # which says what is wrong
    images = [file for file in list_files(data.path) if file.suffix.lower() in suffixes]
    return read_folders(data.path, images, columns=("path", "folder1"))


def split(
    data: Data,
    listed: Dataset,
    settings: Settings,
    early_exits: bool,
    rules: SplitRules = _DEFAULT_RULES,
    pictures: Pictures | None = None,
) -> Dataset:
    """With `early_exits`, there is a validation set in any case: 10 to 20% of the training set."""
    if pictures is None or not rules.groups_copies:
        pictures = Pictures()
    _refuse_misspellings(data, class_names(listed.scenes))
    listed = without_conflicts(listed, pictures)
    splitter = _Splitter(settings.seed, rules, pictures)
    dataset = _train_and_test(data, listed, settings, splitter)
    if not rules.always_validates and not early_exits:
        return dataset
    if dataset.val and settings.val_ratio is not None:
        raise RsedgeError(f"{data} has a validation set of its own. Leave out `val_ratio`.")
    if dataset.val or settings.val_ratio == 0:
        return dataset
    if settings.val_ratio:
        train, val = splitter.divide(dataset.train, 1 - settings.val_ratio)
        if not val:
            raise RsedgeError(f"{data} has too few training images to hold any out. Add more.")
    elif early_exits:
        train, val = splitter.for_exits(dataset.train)
    elif settings.recipe == "paper":
        train = dataset.train
        val = ()
    else:
        train, val = splitter.spare(dataset.train)
    if val:
        log.info("Holding out %d training images as a validation set, for export.", len(val))
    else:
        log.info(
            "Holding out no validation set, as %s. So export can't calibrate the confidence or "
            "tell unknown scenes, unless you add `val_ratio=0.2`.",
            "the paper has none" if settings.recipe == "paper" else "there are too few images",
        )
    return Dataset(train, val, dataset.test)


@dataclass(frozen=True)
class _Splitter:
    """Each method gives the scenes that train, and those that are held out."""

    seed: int
    rules: SplitRules
    pictures: Pictures

    def divide(self, scenes: Scenes, share: float) -> tuple[Scenes, Scenes]:
        if are_chips(scenes):
            return _by_place(scenes, share, self.seed, each_class=True)
        return self._stratified(scenes, share)

    def for_exits(self, scenes: Scenes) -> tuple[Scenes, Scenes]:
        share = _share(_FOR_EXITS, scenes)
        train, val = self.divide(scenes, 1 - share)
        if len(val) < _LEAST_SPARED and are_chips(scenes) and self.rules.spares_enough:
            return _enough_by_place(scenes, share, self.seed)
        return train, val

    def spare(self, scenes: Scenes) -> tuple[Scenes, Scenes]:
        """The default validation set: a few images, and none of a class that has few itself."""
        share = min(_share(_FOR_CONFIDENCE, scenes), _MOST_SPARED / len(scenes))
        if are_chips(scenes) and self.rules.spares_enough:
            train, val = _enough_by_place(scenes, share, self.seed)
        elif are_chips(scenes):
            train, val = _by_place(scenes, 1 - share, self.seed, each_class=False)
        else:
            classes = strata(scenes)
            counts = Counter(classes)
            plentiful = compress(scenes, (counts[name] >= _PLENTY for name in classes))
            _, val = self._stratified(tuple(plentiful), 1 - share)
            held_out = set(val)
            train = tuple(scene for scene in scenes if scene not in held_out)
        return (train, val) if len(val) >= _LEAST_SPARED else (scenes, ())

    def _stratified(self, scenes: Scenes, share: float) -> tuple[Scenes, Scenes]:
        divide = partial(stratified_split, share=share, seed=self.seed)
        return self.pictures.together(divide, scenes)


def _by_place(scenes: Scenes, share: float, seed: int, each_class: bool) -> tuple[Scenes, Scenes]:
    require("Splitting chips by their places", "geo", also=("pyproj", "shapely"))
    from rsedge.datasets.chipping.splitting import spatial_split

    return spatial_split(scenes, share, seed, each_class)


def _enough_by_place(scenes: Scenes, held_out: float, seed: int) -> tuple[Scenes, Scenes]:
    require("Splitting chips by their places", "geo", also=("pyproj", "shapely"))
    from rsedge.datasets.chipping.splitting import validation_split

    return validation_split(scenes, held_out, seed, _LEAST_SPARED)


def _share(wanted: int, scenes: Scenes) -> float:
    return min(max(wanted / len(scenes), 0.1), 0.2)


def _train_and_test(
    data: Data, dataset: Dataset, settings: Settings, splitter: _Splitter
) -> Dataset:
    """The data's own parts if it has them, and otherwise a stratified split."""
    if not dataset.train:
        raise RsedgeError(f"{data} has no training images. Add a train folder, or rows for it.")
    classes = class_names(dataset.train)
    if len(classes) < 2:
        raise RsedgeError(
            f"{data} has a single class, {classes[0]!r}, and a classifier needs two or more. "
            "Give the folder that holds all the class folders."
        )
    if untrained := sorted(set(class_names(dataset.scenes)) - set(classes)):
        raise RsedgeError(
            f"{data} has no training images of the class {join_names(untrained)}. "
            "Add some, or take the class out of the val and test folders."
        )
    if dataset.val or dataset.test:
        if settings.train_ratio is not None:
            raise RsedgeError(
                f"{data} is already split into parts. Leave out `train_ratio`, "
                "or give its train folder alone."
            )
        log.debug(
            "Split: the data's own: %d training, %d validation and %d test images.",
            len(dataset.train),
            len(dataset.val),
            len(dataset.test),
        )
        return dataset if dataset.test else Dataset(dataset.train, test=dataset.val)

    ratio = settings.train_ratio or DEFAULT_TRAIN_RATIO
    train, test = splitter.divide(dataset.train, ratio)
    if not test and are_chips(train):
        raise RsedgeError(
            f"Each class of {data} comes from one polygon, or from chips that all overlap, which "
            "leaves none to test on. Label two places for each class at least."
        )
    if not test:
        raise RsedgeError(
            f"{data} has one image a class, or only copies of one, which leaves none to test on. "
            "Add more."
        )
    if untested := sorted(set(classes) - set(class_names(test))):
        few = "comes from one place" if are_chips(train) else "has one picture"
        which = f"Each of {join_names(untested)}" if untested[1:] else f"The class {untested[0]}"
        log.warning("%s %s, so none is left to test it.", which, few)
    log.debug(
        "Split: %d training and %d test images, stratified, with ratio %g (%s) and seed %d.",
        len(train),
        len(test),
        ratio,
        "as asked" if settings.train_ratio else "the default",
        settings.seed,
    )
    return Dataset(train, test=test)


def _refuse_misspellings(data: Data, classes: tuple[str, ...]) -> None:
    """`Forest` beside `forest` would train as a class of its own."""
    seen: dict[str, str] = {}
    for name in classes:
        plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", name)))
        if (other := seen.setdefault(plain.casefold().rstrip("."), name)) != name:
            raise RsedgeError(
                f"{data} has the classes {other!r} and {name!r}. "
                "Spell them alike if they are one class, and clearly apart if they are two."
            )
