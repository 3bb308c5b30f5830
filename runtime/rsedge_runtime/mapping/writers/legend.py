"""The text of a map's picture: a legend of its classes and their areas, and a caption."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from PIL import Image, ImageDraw

from ...errors import join_names
from ...imagery.fonts import Font, escaped, find_fonts, load_font, one_line
from ...progress import log
from ..scene_map import SceneMap, area_text

_CAPTION_COLUMNS = 100


@dataclass(frozen=True)
class _Entry:
    colour: tuple[int, ...]
    name: str
    font: Font  # of the name
    area: str


def draw_legend(result: SceneMap, colours: Sequence[tuple[int, ...]], line: int) -> Image.Image:
    """`line` is the height of an entry, in pixels."""
    size = round(0.62 * line)
    plain_file = find_fonts(["m²"]).get("m²")
    plain = load_font(plain_file, size)
    entries = _entries(result, colours, size) or [_Entry((255, 255, 255), "no data", plain, "")]
    areas = [x.area if plain_file else x.area.replace("²", "2") for x in entries]
    areas_at = 2.4 * line + max(entry.font.getlength(entry.name) for entry in entries)
    right = areas_at + max(map(plain.getlength, areas))
    legend = Image.new("RGB", (round(right + 0.6 * line), (len(entries) + 1) * line), "white")
    draw = ImageDraw.Draw(legend)
    for index, (entry, area) in enumerate(zip(entries, areas, strict=True)):
        top = (index + 0.5) * line
        baseline = top + 0.62 * line
        draw.rectangle((0.6 * line, top, 1.4 * line, top + 0.8 * line), entry.colour, "#444")
        draw.text((1.8 * line, baseline), entry.name, "black", entry.font, anchor="ls")
        draw.text((right, baseline), area, "black", plain, anchor="rs")
    return legend


def draw_caption(texts: Sequence[str], line: int) -> Image.Image:
    """Text that no font can draw goes by its code points."""
    if not texts:
        return Image.new("RGB", (0, 0))
    files = find_fonts(texts)
    rows = [
        (part, load_font(files.get(text), round(0.7 * line)))
        for text in texts
        for part in textwrap.wrap(text if text in files else escaped(text), _CAPTION_COLUMNS)
    ]
    width = max(font.getlength(text) for text, font in rows)
    caption = Image.new("RGB", (round(width + line), (len(rows) + 1) * line), "white")
    draw = ImageDraw.Draw(caption)
    for index, (text, font) in enumerate(rows):
        draw.text((0.5 * line, (index + 1.25) * line), text, "#444", font, anchor="ls")
    return caption


def _entries(result: SceneMap, colours: Sequence[tuple[int, ...]], size: int) -> list[_Entry]:
    """The largest class first. A name that no font can draw goes by its number and code points."""
    areas = [result.areas[name] for name in result.classes]
    shown = sorted((n for n, area in enumerate(areas) if area), key=lambda n: -areas[n])
    names = {number: one_line(result.classes[number]) for number in shown}
    files = find_fonts(names.values())
    fonts = {file: load_font(file, size) for file in {None, *files.values()}}
    lacking = {n: name for n, name in names.items() if name not in files and not name.isascii()}
    if lacking:
        log.warning(
            "No font here can draw some names, so the legend has their numbers and code points: "
            "%s. Install a font for that script, such as Noto Sans CJK for Chinese.",
            join_names((f"class {n} is {lacking[n]}" for n in sorted(lacking)), 50),
        )
    return [
        _Entry(
            colour=colours[number],
            name=f"class {number}: {escaped(name)}" if number in lacking else name,
            font=fonts[files.get(name)],
            area=area_text(areas[number], result.area_unit),
        )
        for number, name in names.items()
    ]
