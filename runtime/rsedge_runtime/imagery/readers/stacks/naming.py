"""What the names of a stack's files say of its bands."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from itertools import takewhile
from operator import and_

_TOKEN = re.compile(
    r"(?<![a-z])(?:b\d{1,3}a?|band_?\d+|coastal|blue|green|yellow|red[_ -]?edge\d?|red|nir\d*"
    r"|swir_?\d*|lwir\d*|pan|[hv][hv])(?![a-z\d])",
    re.IGNORECASE,
)
_WORDS = re.compile(r"\d+|[^\W\d_]+")


def band_names(stems: Sequence[str]) -> list[str | None]:
    """The band that each names; or else the part in which the names differ."""
    tokens = [_TOKEN.findall(stem) for stem in stems]
    # A place or an id may look like a band, but is in every name.
    shared = reduce(and_, map(Counter, tokens))
    own = [next(reversed(Counter(each) - shared), None) for each in tokens]
    if any(own) and (all(own) or len(set(own)) > 2):
        return [token or stem for token, stem in zip(own, stems, strict=True)]
    words = [_WORDS.findall(stem) for stem in stems]
    start = _alike(words)
    end = _alike([each[start:][::-1] for each in words])
    return ["_".join(each[start : len(each) - end]) or None for each in words]


def _alike(words: Sequence[Sequence[str]]) -> int:
    """How many first words all the names share."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*words, strict=False))))
