"""Which scenes train the network, and which only measure it."""

import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from rsedge.datasets.chipping.naming import are_chips
from rsedge.training.config import DEFAULT_TRAIN_RATIO, Settings
from rsedge.training.data.leaks import Pictures, without_conflicts
from rsedge_runtime import RsedgeError
from rsedge_runtime.datasets import Data, Dataset, Scenes, class_names, read_dataset
from rsedge_runtime.datasets.dataset import classes_of
from rsedge_runtime.datasets.sampling import strata, stratified_split
from rsedge_runtime.datasets.tables.labels.single_label import SeveralLabelsError
from rsedge_runtime.errors import join_names
from rsedge_runtime.extras import require
from rsedge_runtime.progress import log
from rsedge_runtime.tasks import MULTI_LABEL

_FOR_CONFIDENCE, _FOR_EXITS = 40, 100  # validation images
_LEAST_SPARED, _MOST_SPARED = 10, 1000
_PLENTY = 8  # images in a class


def list_scenes(data: Data, settings: Settings) -> Dataset:
    """A `train_ratio` takes the place of a table's own split."""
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


@dataclass(frozen=True)
class SplitRules:
    """How a run divides its scenes. One that an earlier release began has `spares_enough` off."""

    pictures: Pictures = field(default_factory=Pictures)  # whose copies stay on one side
    spares_enough: bool = True  # chips are held out from a part of a polygon, if need be


def split(
    data: Data,
    listed: Dataset,
    settings: Settings,
    early_exits: bool,
    rules: SplitRules | None = None,
) -> Dataset:
    """With `early_exits`, there is a validation set in any case: 10 to 20% of the training set."""
    rules = rules or SplitRules()
    _refuse_misspellings(data, class_names(listed.scenes))
    listed = without_conflicts(listed, rules.pictures)
    dataset = _train_and_test(data, listed, settings, rules)
    if dataset.val and settings.val_ratio is not None:
        raise RsedgeError(f"{data} has a validation set of its own. Leave out `val_ratio`.")
    if dataset.val or settings.val_ratio == 0:
        return dataset
    if settings.val_ratio:
        train, val = _divide(dataset.train, 1 - settings.val_ratio, settings.seed, rules)
        if not val:
            raise RsedgeError(f"{data} has too few training images to hold any out. Add more.")
    elif early_exits:
        train, val = _for_exits(dataset.train, settings.seed, rules)
    elif settings.recipe == "paper":
        train, val = dataset.train, ()
    else:
        train, val = _spare(dataset.train, settings.seed, rules)
    if val:
        log.info("Holding out %d training images as a validation set, for export.", len(val))
    else:
        log.info(
            "Holding out no validation set, as %s. So export can't calibrate the confidence or "
            "tell unknown scenes, unless you add `val_ratio=0.2`.",
            "the paper has none" if settings.recipe == "paper" else "there are too few images",
        )
    return Dataset(train, val, dataset.test)


def _for_exits(scenes: Scenes, seed: int, rules: SplitRules) -> tuple[Scenes, Scenes]:
    share = _share(_FOR_EXITS, scenes)
    train, val = _divide(scenes, 1 - share, seed, rules)
    if len(val) < _LEAST_SPARED and are_chips(scenes) and rules.spares_enough:
        return _enough_by_place(scenes, share, seed)
    return train, val


def _spare(scenes: Scenes, seed: int, rules: SplitRules) -> tuple[Scenes, Scenes]:
    """The default validation set: a few images, and none of a class that has few itself."""
    share = min(_share(_FOR_CONFIDENCE, scenes), _MOST_SPARED / len(scenes))
    if are_chips(scenes) and rules.spares_enough:
        train, val = _enough_by_place(scenes, share, seed)
    elif are_chips(scenes):
        train, val = _by_place(scenes, 1 - share, seed, each_class=False)
    else:
        counts = Counter(classes := strata(scenes))
        plentiful = [x for x, name in zip(scenes, classes, strict=True) if counts[name] >= _PLENTY]
        held_out = set(val := _stratified(tuple(plentiful), 1 - share, seed, rules)[1])
        train = tuple(scene for scene in scenes if scene not in held_out)
    return (train, val) if len(val) >= _LEAST_SPARED else (scenes, ())


def _divide(scenes: Scenes, share: float, seed: int, rules: SplitRules) -> tuple[Scenes, Scenes]:
    if are_chips(scenes):
        return _by_place(scenes, share, seed, each_class=True)
    return _stratified(scenes, share, seed, rules)


def _stratified(
    scenes: Scenes, share: float, seed: int, rules: SplitRules
) -> tuple[Scenes, Scenes]:
    return rules.pictures.together(partial(stratified_split, share=share, seed=seed), scenes)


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


def _train_and_test(data: Data, dataset: Dataset, settings: Settings, rules: SplitRules) -> Dataset:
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
        sizes = map(len, (dataset.train, dataset.val, dataset.test))
        log.debug("Split: the data's own: %d training, %d validation and %d test images.", *sizes)
        return dataset if dataset.test else Dataset(dataset.train, test=dataset.val)

    ratio = settings.train_ratio or DEFAULT_TRAIN_RATIO
    train, test = _divide(dataset.train, ratio, settings.seed, rules)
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
        *(len(train), len(test), ratio, "as asked" if settings.train_ratio else "the default"),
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
