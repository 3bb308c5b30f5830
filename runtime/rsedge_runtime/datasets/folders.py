"""Scenes in folders that are named for their classes, and for their parts of a split."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..errors import RsedgeError, join_names
from ..progress import log
from ..storage.files import is_unicode
from .dataset import PARTS, Dataset, Scene, by_part, canonical, go_together

_MOST_STRAYS = 5
# In `columns`, folder1 is the top level, and "folder" is the one that each image lies in.
_LEVEL = re.compile(r"folder([1-9][0-9]?)?")
_OWN = "folder"

Places = dict[Path, tuple[str, ...]]  # the folders in which each scene lies
Levels = dict[str, list[str]]  # each scene's folder, at each level that all of them have


def read_folders(
    root: Path, scenes: list[Path], classes: Sequence[str] = (), columns: Sequence[str] = ()
) -> Dataset:
    """`columns` may name the level of the classes, and then that of the parts. Otherwise a model's
    `classes` may show it."""
    places = _without_strays({path: path.relative_to(root).parts[:-1] for path in scenes})
    while _is_wrapper(list(places.values())):
        places = _without_strays({path: names[1:] for path, names in places.items()})
    parts = _parts(root, places)
    where = {path: parts[names[0]] if parts else "train" for path, names in places.items()}
    if parts:
        places = _unwrapped({path: names[1:] for path, names in places.items()}, where)
    folders = list(places.values())
    known = set(map(canonical, classes))
    if columns:
        level = columns[1]
        split = next(iter(columns[2:]), None)
    else:
        levels = _levels(folders)
        split = None if parts else next((x for x in levels if _are_parts(levels[x])), None)
        level = _class_level(root, levels, known, split)
    if split:
        where = dict(zip(places, _parts_at(root, folders, split), strict=True))
    labels = dict(zip(places, _names_at(folders, level), strict=True))
    _check_unicode(labels, set(labels.values()) if columns else known)
    return by_part((where[path], Scene(path, label or None)) for path, label in labels.items())


def listed_classes(
    table: Path, files: Sequence[Path], known: Sequence[str], level: str | None, flag: str
) -> list[str]:
    """For a list of images alone. `flag` is how a value of `columns` starts for that list."""
    parents = [Path(os.path.normpath(file.absolute().parent)) for file in files]
    own = [canonical(parent.name) for parent in parents]
    top = len(Path(os.path.commonpath(parents)).parts)
    folders = [parent.parts[top:] for parent in parents]
    if level:
        return own if level == _OWN else _names_at(folders, level)
    levels = _levels(folders)
    if fitting := [names for names in (own, *levels.values()) if set(names) <= set(known)]:
        return fitting[0]
    if len({name for name in own if name.casefold() not in PARTS}) < 2:
        return [""] * len(files)
    others = [
        level
        for level, names in levels.items()
        if len(set(names)) > 1 and not _are_parts(names) and not go_together(names, own)
    ]
    if others and not known:
        raise _two_ways(table, {x: levels[x] for x in others} | {_OWN: own}, f"{flag}{{}}")
    log.debug("%s has no labels, so they are the names of the images' folders.", table)
    return own


def is_level(name: str) -> bool:
    return _LEVEL.fullmatch(name) is not None


def _names_at(folders: Sequence[tuple[str, ...]], level: str) -> list[str]:
    """Empty for a scene that lies above that level."""
    if level == _OWN:
        return [canonical(names[-1]) if names else "" for names in folders]
    depth = int(level.removeprefix(_OWN))
    return [canonical(names[depth - 1]) if len(names) >= depth else "" for names in folders]


def _levels(folders: Sequence[tuple[str, ...]]) -> Levels:
    depths = set(map(len, folders)) or {0}
    levels = [f"{_OWN}{depth}" for depth in range(1, min(depths) + 1)]
    if len(depths) > 1 and min(depths):
        levels.append(_OWN)
    return {level: _names_at(folders, level) for level in levels}


def _are_parts(names: Sequence[str]) -> bool:
    parts = {PARTS.get(name.casefold()) for name in set(names)}
    return None not in parts and len(parts) > 1


def _parts_at(root: Path, folders: Sequence[tuple[str, ...]], level: str) -> list[str]:
    names = _names_at(folders, level)
    if others := sorted({repr(name) for name in names if name.casefold() not in PARTS}):
        raise RsedgeError(
            f"{root} has {join_names(others)} as {level}, and not train, val or test. "
            "Correct the third name in `columns`."
        )
    return [PARTS[name.casefold()] for name in names]


def _class_level(root: Path, levels: Levels, known: set[str], split: str | None) -> str:
    """The top one, unless the folders of another recur below it, as classes do below sites."""
    top, *inner = [level for level in levels if level != split] or [f"{_OWN}1"]
    rivals = [level for level in inner if _recur(levels[top], levels[level])]
    if inner and known:
        is_known = set(levels[top]) <= known
        candidates = [top, *rivals] if is_known else inner
        top, *rivals = [x for x in candidates if set(levels[x]) <= known] or [top]
        rivals = [level for level in rivals if levels[level] != levels[top]]
    if rivals:
        flag = f"path,{{}},{split}" if split else "path,{}"
        raise _two_ways(root, {level: levels[level] for level in (top, *rivals)}, flag)
    return top


def _recur(tops: Sequence[str], names: Sequence[str]) -> bool:
    uses = Counter(name for _, name in set(zip(tops, names, strict=True)))
    shared = sum(count > 1 for count in uses.values())
    return shared > 1 or (shared == 1 and len(uses) == 2)


def _two_ways(source: Path, levels: Levels, flag: str) -> RsedgeError:
    readings = (
        f"`columns={flag.format(level)}` if they are {join_names(sorted(set(names)), 4)}"
        for level, names in levels.items()
    )
    return RsedgeError(
        f"The classes of {source} may be its folders at more than one level. "
        f"Add {'; or '.join(readings)}."
    )


def _check_unicode(labels: dict[Path, str], confirmed: set[str]) -> None:
    """A name in a code page would become a garbled class."""
    for label, path in {label: path for path, label in labels.items()}.items():
        is_text = is_unicode(label)
        if not is_text or (label not in confirmed and not is_unicode(label, path)):
            insist = "; or, if it is right as shown, add `columns=path,folder1`" if is_text else ""
            raise RsedgeError(
                f"The name of the class folder {label!r} is not Unicode. Unpack the data on the "
                f"computer that it came from and pack it as a tar, or rename the folder{insist}."
            )


def _parts(root: Path, places: Places) -> dict[str, str]:
    """The part that each top folder is, or nothing if they are classes."""
    tops = {names[0] if names else "." for names in places.values()}
    nested = {names[0] for names in places.values() if len(names) > 1}
    parts = {top: PARTS[top.casefold()] for top in tops if top.casefold() in PARTS}
    # A class may be called "train"; a part has class folders of its own.
    if parts.keys() != tops and not nested & parts.keys():
        parts = _decorated_parts(nested)
    if parts and (others := sorted(tops - parts.keys())):
        raise RsedgeError(
            f"{root} has images in {join_names(others)} beside its train, val or test folders. "
            "Move them into one of those, or out of the way."
        )
    return parts


def _decorated_parts(tops: set[str]) -> dict[str, str]:
    """Such as seg_train and seg_test, which differ by the name of a part alone."""
    families: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for top in sorted(tops):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-z])(?=set$|data$)", " ", top).casefold()
        split = re.findall(r"[^\W\d_]+|\d+", words)
        if len(named := [word for word in split if word in PARTS]) == 1:
            families[tuple(word for word in split if word not in PARTS)][top] = PARTS[named[0]]
    return next((parts for parts in families.values() if len(set(parts.values())) > 1), {})


def _unwrapped(places: Places, where: dict[Path, str]) -> Places:
    """Without a folder that holds everything in each part, as in train/images/forest."""
    parts = defaultdict(list)
    for path, names in places.items():
        parts[where[path]].append(names)
    if all(len({x[:1] for x in each}) == 1 and min(map(len, each)) > 1 for each in parts.values()):
        return {path: names[1:] for path, names in places.items()}
    return places


def _without_strays(places: Places) -> Places:
    """Leave out the few pictures, such as an overview, that datasets have beside their folders."""
    strays = [path for path, folders in places.items() if not folders]
    if not strays or len(strays) > min(_MOST_STRAYS, len(places) // 20):
        return places
    log.warning("Leaving out %s, outside every class folder.", join_names(strays))
    return {path: folders for path, folders in places.items() if folders}


def _is_wrapper(folders: list[tuple[str, ...]]) -> bool:
    """Whether one folder holds everything, as in most zips, with the class folders below it."""
    tops = {names[:1] for names in folders}
    deeper = any(len(names) > 1 for names in folders)
    return len(tops) == 1 and deeper and folders[0][0].casefold() not in PARTS
