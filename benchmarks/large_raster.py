"""Speed and memory of `map` on large uncompressed rasters, against the same tiles already decoded.

    python -m benchmarks.large_raster BUNDLE -o benchmarks/results/large_raster.json

The largest raster takes 2.7 GB in the temporary folder.
"""

import json
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, islice
from multiprocessing import get_context
from pathlib import Path
from typing import IO

import click
import numpy as np
import rasterio

from rsedge_runtime import Classifier, map_raster
from rsedge_runtime.bundle import Bundle
from rsedge_runtime.device.machine import peak_memory_mb

_DECODED_TILES = 1000


def write_raster(path: Path, side: int, tiled: bool) -> None:
    strip = np.random.default_rng(0).integers(0, 256, (3, 512, side), dtype=np.uint8)
    profile = {"tiled": True, "blockxsize": 512, "blockysize": 512} if tiled else {}
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.3, 0, 5e5, 0, -0.3, 4e6)}
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=side,
        height=side,
        count=3,
        dtype="uint8",
        **place,
        **profile,
    ) as file:
        for top in range(0, side, 512):
            bottom = min(top + 512, side)
            file.write(strip[:, : bottom - top], window=((top, bottom), (0, side)))


def measure(bundle: Path, raster: Path, backend: str) -> dict[str, float | None]:
    """The decoded tiles are timed before and after, so that a change of load falls on both."""
    with Classifier(bundle, backend=backend) as classifier:
        tiles = np.random.default_rng(0).integers(
            0, 256, (32, *classifier.preprocessing.shape), np.uint8
        )

        def decoded() -> float:
            start = time.perf_counter()
            for _ in classifier.predict_many(islice(cycle(tiles), _DECODED_TILES)):
                pass
            return time.perf_counter() - start

        list(classifier.predict_many(tiles))
        before = decoded()
        start = time.perf_counter()
        count = map_raster(classifier, raster, raster.with_stem("map"), overwrite=True).labels.size
        seconds = time.perf_counter() - start
        after = decoded()
        decoded_rate = 2 * _DECODED_TILES / (before + after)
        return {
            "tiles": count,
            "seconds": round(seconds, 1),
            "share_of_decoded": round(count / seconds / decoded_rate, 2),
            "peak_mb": round(peak_memory_mb() or 0) or None,
        }


@click.command(help=__doc__)
@click.argument("bundle", type=click.Path(exists=True, path_type=Path))
@click.option("--side", default=30_000, show_default=True, help="Pixels.")
@click.option("--backend", default="cpu", show_default=True)
@click.option("-o", "--output", type=click.File("w"), default="-")
def main(bundle: Path, side: int, backend: str, output: IO[str]) -> None:
    result: dict[str, object] = {"model": Bundle.open(bundle).manifest.model, "backend": backend}
    for size, tiled in ((round(side / 10**0.5), True), (side, True), (side, False)):
        with tempfile.TemporaryDirectory() as folder:
            raster = Path(folder, "raster.tif")
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                write_raster(raster, size, tiled)
                name = f"{size} px, {'tiled' if tiled else 'striped'}"
                result[name] = fresh.submit(measure, bundle, raster, backend).result()
    click.echo(json.dumps(result, indent=2), output)


if __name__ == "__main__":
    main()
