"""Users' names as they can be drawn: on one line, and in a font that has their characters."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from PIL import ImageFont, features

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont

_FAVOURITES = ("dejavusans.ttf", "arial.ttf", "arial unicode.ttf")
_SUFFIXES = (".ttf", ".ttc", ".otf", ".otc")
_NO_CHARACTER = "\U0010ffff"  # for which a font draws its box
_TRIAL_SIZE = 24


def one_line(name: str) -> str:
    """With a space for each line break or tab, and other control characters as their escapes."""
    words = " ".join(unicodedata.normalize("NFC", name).split())
    return "".join(escaped(x) if unicodedata.category(x) in ("Cc", "Cs") else x for x in words)


def escaped(text: str) -> str:
    """In ASCII, as Python writes it. Every font can draw that."""
    return text.encode("unicode_escape").decode()


def find_fonts(texts: Iterable[str]) -> dict[str, Path]:
    """For each text, a font of this machine with all its characters. Those with none are absent."""
    waiting = set(texts)
    found = dict[str, Path]()
    if not features.check("raqm"):  # without which Arabic and Hebrew would run backwards
        waiting = {text for text in waiting if not _has_right_to_left(text)}
    for file in _font_files():
        if not waiting:
            break
        with suppress(OSError):  # it is damaged, or has only bitmaps of another size
            font = ImageFont.truetype(file, _TRIAL_SIZE, layout_engine=ImageFont.Layout.BASIC)
            found |= {text: file for text in waiting if _can_draw(font, text)}
            waiting -= found.keys()
    return found


def load_font(file: Path | None, size: int) -> Font:
    """Without a file, Pillow's own, which is sure to have ASCII only."""
    return ImageFont.truetype(file, size) if file else ImageFont.load_default(size)


def _has_right_to_left(text: str) -> bool:
    return any(unicodedata.bidirectional(each) in ("R", "AL") for each in text)


def _can_draw(font: ImageFont.FreeTypeFont, text: str) -> bool:
    box = bytes(font.getmask(_NO_CHARACTER))
    if " " in text and any(font.getmask(" ")):
        return False
    return all(bytes(font.getmask(each)) != box for each in set(text) - {" "})


def _font_files() -> list[Path]:
    """Plain sans-serif fonts come first. "Last resort" fonts have a box for every character."""
    files = [file for folder in _font_folders() for file in folder.rglob("*")]
    if (plots := find_spec("matplotlib")) and plots.origin:  # a container may have no other
        files.append(Path(plots.origin).with_name("mpl-data") / "fonts/ttf/DejaVuSans.ttf")

    def rank(file: Path) -> tuple[object, ...]:
        name = file.name.lower()
        return name not in _FAVOURITES, "sans" not in name, "regular" not in name, len(name), name

    fonts = (x for x in files if x.suffix.lower() in _SUFFIXES)
    return sorted((x for x in fonts if not x.name.lower().startswith("lastresort")), key=rank)


def _font_folders() -> Iterator[Path]:
    home = Path(os.path.expanduser("~"))  # noqa: PTH111  # which doesn't raise without a home
    own = os.environ.get("XDG_DATA_HOME") or home / ".local/share"
    shared = (os.environ.get("XDG_DATA_DIRS") or "/usr/local/share:/usr/share").split(":")
    yield from (Path(folder, "fonts") for folder in (own, *shared))
    yield from (home / ".fonts", home / "Library/Fonts")
    yield from (Path("/Library/Fonts"), Path("/System/Library/Fonts"))
    for variable, folder in (("WINDIR", "Fonts"), ("LOCALAPPDATA", "Microsoft/Windows/Fonts")):
        if root := os.environ.get(variable):
            yield Path(root, folder)
