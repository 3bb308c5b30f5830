"""Draw results of `benchmarks.compare` side by side.

python -m benchmarks.compare.plot docs/speed.png benchmarks/results/speed-default.json
"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure


def plot(output: Path, results: list[Path]) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, path in zip(panels, results, strict=True):
        result = json.loads(path.read_text())
        for name, rate in result["images_per_second"].items():
            reach = [[rate["median"] - rate["min"]], [rate["max"] - rate["median"]]]
            axes.barh(name, rate["median"], xerr=reach, color=_colour(name), ecolor="#444")
            if (accuracy := result["accuracy"].get(name)) is not None:
                axes.text(rate["max"], name, f"  {accuracy:.1%} right", va="center", fontsize=9)
        axes.set(title=result["model"], xlabel="files to labels, images a second")
        axes.margins(x=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.savefig(output, dpi=100)


def _colour(contender: str) -> str:
    if "rsedge" in contender:
        return "#1b7f5c"
    return "#e3e6ea" if contender == "floor" else "#98a2ad"


if __name__ == "__main__":
    plot(Path(sys.argv[1]), [Path(argument) for argument in sys.argv[2:]])
