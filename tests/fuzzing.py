"""Seeded damage to the input of a parser.

A property test asserts what holds of all that was accepted, and how many were accepted. Without
the count, a parser that refuses everything would pass:

    found = accepted(b"path,label\\na.jpg,x\\n", parse, count=200)
    assert 60 < len(found) < 200
    assert all(scene.label for scenes in found for scene in scenes)
"""

import random

from rsedge_runtime import RsedgeError


def damaged_copies(content, count, seed=0):
    """In each, one to three bytes are dropped, or replaced by up to three others."""
    generator = random.Random(seed)
    for _ in range(count):
        copy = content
        for _ in range(generator.randint(1, 3)):
            place = generator.randrange(len(copy))
            # Random bytes are seldom text, so most come from the content's own alphabet.
            alphabet = content if generator.random() < 0.8 else range(256)
            new = bytes(generator.choices(alphabet, k=generator.randint(0, 3)))
            copy = copy[:place] + new + copy[place + 1 :]
        yield copy


def accepted(content, parse, count=200, refusal=RsedgeError, seed=0):
    """What `parse` makes of the damaged copies that it doesn't refuse. It must take `content`."""
    parse(content)
    results = []
    for copy in damaged_copies(content, count, seed):
        try:
            results.append(parse(copy))
        except refusal:
            continue
    return results
