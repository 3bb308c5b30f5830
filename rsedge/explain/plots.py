"""Drawing a class activation map, and a t-SNE of features."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from numpy.typing import NDArray

from rsedge_runtime import RsedgeError
from rsedge_runtime.imagery.fonts import escaped, find_fonts, one_line
from rsedge_runtime.mapping.colours import class_colours

_FORMATS = ("png", "jpg", "jpeg", "svg", "pdf")


def picture_format(path: Path) -> str:
    if (form := path.suffix[1:].lower()) not in _FORMATS:
        raise RsedgeError(
            f"{path} is not the name of a picture. End it in .png, .jpg, .svg or .pdf."
        )
    return form


def draw_activation(picture: NDArray[np.uint8], heat: NDArray[np.float32], title: str) -> Figure:
    figure = Figure((8, 4.3), layout="constrained")
    text, font = _drawable([title])[title]
    figure.suptitle(text, fontproperties=font, fontsize=12, parse_math=False)
    panels = figure.subplots(1, 2)
    for axes in panels:
        axes.imshow(picture)
        axes.set_axis_off()
    panels[1].imshow(heat, cmap="turbo", alpha=0.45, vmin=0, vmax=1)
    return figure


def draw_tsne(features: NDArray[np.float32], labels: Sequence[str]) -> Figure:
    from sklearn.manifold import TSNE

    perplexity = min(30, (len(features) - 1) / 3)
    points = TSNE(perplexity=perplexity, init="pca", random_state=0).fit_transform(features)
    names = sorted(set(labels))
    captions = _drawable(names)
    figure = Figure((9, 7.5), layout="constrained")
    axes = figure.add_subplot()
    axes.set_axis_off()
    plate = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
    for name, colour in zip(names, class_colours(len(names)), strict=True):
        own = points[np.array(labels) == name]
        axes.scatter(
            own[:, 0],
            own[:, 1],
            s=18,
            color=np.divide(colour, 255),
            edgecolors="#555",
            linewidths=0.3,
        )
        # On its cluster: a legend of 45 colours can't be read.
        x, y = np.median(own, axis=0)
        text, font = captions[name]
        axes.annotate(
            text,
            (x, y),
            (0, 12),
            textcoords="offset points",
            ha="center",
            bbox=plate,
            fontproperties=font,
            parse_math=False,
        )
    return figure


def _drawable(texts: Sequence[str]) -> dict[str, tuple[str, FontProperties]]:
    """Each text in a font that has its characters, or else as their escapes."""
    fonts = find_fonts(map(one_line, texts))
    drawable = {}
    for text in texts:
        line = one_line(text)
        if line in fonts:
            drawable[text] = line, FontProperties(fname=fonts[line])
        else:
            drawable[text] = escaped(line), FontProperties()
    return drawable
