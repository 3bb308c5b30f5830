"""What parts the tags in a column, when no model says which names are classes.

A semicolon always does. A bar, a comma or a space may also be within a name, and the whole column
decides that, so that one odd row doesn't change how the others are read.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

from ....errors import RsedgeError
from ...dataset import canonical
from ..parsing.cells import listed_names
from ..table import Table

# Each takes in those before it.
SEPARATORS = {"semicolons": ";", "bars": "[;|]", "commas": "[;|,]", "spaces": r"[;|,\s]"}
_MOST_WORDS = 20  # in a class's name

Words = tuple[str, ...]


class _UnclearError(Exception):
    """Its argument is text that may be one class or several."""


def tags_by_row(table: Table, column: int) -> list[set[str]]:
    cells = [canonical(cell) for cell in table.label_cells(column)]
    lists = {cell: listed_names(cell) for cell in cells}
    quoted = {canonical(name) for names in lists.values() for name in names or ()}
    default = table.reading or "semicolons"
    tags = {
        cell: set(split_at(cell, default) if names is None else map(canonical, names))
        for cell, names in lists.items()
    }
    for separator in () if table.reading else ("bars", "commas", "spaces"):
        images: dict[Path, set[str]] = defaultdict(set)
        for file, cell in zip(table.files, cells, strict=True):
            images[file] |= tags[cell]
        try:
            mixtures = _mixtures(images.values(), separator, quoted)
        except _UnclearError as error:
            raise _two_ways(table, column, str(error), separator, default) from None
        default = separator if mixtures else default
        for cell, texts in tags.items():
            tags[cell] = {name for text in texts for name in mixtures.get(text, (text,))}
    return [tags[cell] for cell in cells]


def split_at(text: str, separator: str) -> Words:
    if re.fullmatch(r"\[.*\]", text):
        text = text[1:-1]
    pieces = (piece.strip().strip("'\"") for piece in re.split(SEPARATORS[separator], text))
    return tuple(filter(None, pieces))


def names_in(words: Words, names: Mapping[Words, str], most: int = _MOST_WORDS) -> Words | None:
    """The names, of `most` words at most, that make up these words. None if there are none."""
    last: dict[int, int] = {0: 0}  # where the name starts that ends at each place
    for end in range(1, len(words) + 1):
        starts = range(max(end - min(most, _MOST_WORDS), 0), end)
        start = next((x for x in starts if x in last and words[x:end] in names), None)
        if start is not None:
            last[end] = start
    found = []
    end = len(words)
    while end in last and end:
        found.append(names[words[last[end] : end]])
        end = last[end]
    return None if end else tuple(found)


def recombine(mixtures: Iterable[Words], uses: Counter[str]) -> bool:
    """Tags come in many mixtures. Few words of a class's name are in another's too."""
    words = {word for mixture in mixtures for word in mixture}
    return 2 * sum(uses[word] > 1 for word in words) > len(words)


def _mixtures(
    images: Collection[set[str]], separator: str, quoted: Collection[str]
) -> dict[str, Words]:
    """The texts that this separator parts, with the tags of each."""
    counts = Counter(text for texts in images for text in texts)
    words = {text: split_at(text, separator) for text in counts}
    mixtures = {x: own for x, own in words.items() if own != (x,) and x not in quoted}
    uses = Counter(word for own in words.values() for word in set(own))
    # Text that is listed beside other text, in its cell or in another row, looks like one name.
    lists = {frozenset(texts) for texts in images if len(texts) > 1}
    lists |= {frozenset([name]) for name in quoted if len(split_at(name, separator)) > 1}
    in_lists = set[str]().union(*lists)
    alone = [x for x in mixtures if x not in in_lists and any(uses[y] > 1 for y in words[x])]
    if len(lists) > len(alone):
        found = _odd_mixtures(mixtures, words, counts, in_lists)
        for text in alone if separator != "spaces" else ():
            if text not in found and counts[text] == 1 and any(x in counts for x in words[text]):
                raise _UnclearError(text)  # one row, of a class and of text that is nowhere else
        return found
    is_only_one = len(alone) == 1 and counts[alone[0]] > 1
    unlisted = (own for text, own in mixtures.items() if text not in in_lists)
    if lists and (is_only_one or not recombine(unlisted, uses)):
        raise _UnclearError(alone[0])
    if separator == "spaces":
        pairs = Counter(pair for own in words.values() for pair in set(pairwise(own)))
        for text, own in mixtures.items():
            if any(pairs[a, b] == uses[a] == uses[b] for a, b in pairwise(own)):
                raise _UnclearError(text)  # two of its words are never seen apart
    return mixtures


def _odd_mixtures(
    mixtures: dict[str, Words], words: dict[str, Words], counts: Counter[str], in_lists: set[str]
) -> dict[str, Words]:
    """Where names hold the separator, only text that is made of other names may be a mixture."""
    names = {own: text for text, own in words.items()}
    padded = {text: own for text, own in mixtures.items() if len(own) < 2}
    found = {x: y for x, own in mixtures.items() if (y := names_in(own, names, len(own) - 1))}
    listed = [text for text in found if text in in_lists]
    alone = [text for text in found if text not in in_lists]
    # One name of that kind is likely, such as "forest road", but not for a single image.
    if listed and (len(listed) > 1 or counts[listed[0]] == 1):
        raise _UnclearError(listed[0])
    if len(alone) == 1 and counts[alone[0]] > 1:
        raise _UnclearError(alone[0])
    return padded | {text: found[text] for text in alone}


def _two_ways(table: Table, column: int, text: str, several: str, one: str) -> RsedgeError:
    cells: Sequence[str] = table.column(column)
    line = next(n for n, x in zip(table.lines, cells, strict=True) if text in canonical(x))
    return table.error(
        line,
        f"{text!r} may be one class or several. If {several} part the classes, add "
        f"`columns={table.flag(column)}:{several}`; if not, add "
        f"`columns={table.flag(column)}:{one}`.",
    )
