import inspect
from dataclasses import dataclass

import numpy as np
import pytest

from rsedge_runtime import RsedgeError
from rsedge_runtime.option_groups import SHARE, OptionGroup, integer, list_of, option, takes


@dataclass(frozen=True, kw_only=True)
class Brush(OptionGroup):
    title = "Painting"

    sizes: tuple[int, ...] | None = option(None, list_of(integer()), "In pixels.")
    opacity: float = option(0.5, SHARE, "How much it covers.")


@takes(Brush)
def paint(wall, **options):
    """Paint.

    Args:
        wall: Which one.

    Returns:
        The brush.
    """
    return Brush.among(options)


def test_values_are_checked_and_stored_in_their_plain_form():
    assert repr(Brush(sizes=np.array([1, 2]))) == "Brush(sizes=(1, 2), opacity=0.5)"
    with pytest.raises(RsedgeError, match="`opacity` is 2"):
        Brush(opacity=2)
    with pytest.raises(RsedgeError, match="`opacity` is None"):
        Brush(opacity=None)


def test_a_function_takes_and_documents_the_fields_as_keywords():
    assert paint("north", sizes=3) == Brush(sizes=(3,))
    assert list(inspect.signature(paint).parameters) == ["wall", "sizes", "opacity"]
    assert "Which one.\n    sizes: In pixels.\n    opacity: How much" in paint.__doc__
    with pytest.raises(TypeError, match="unexpected keyword argument 'size'"):
        paint("north", size=3)
