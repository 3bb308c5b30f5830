"""Compare a bundle's FP32 answers with those of its model's own library, from files to labels.

python -m benchmarks.parity hf:microsoft/resnet-50 BUNDLE IMAGES
python -m benchmarks.parity torchvision:resnet18 BUNDLE IMAGES --weights w.pth
"""

import json
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import click
import numpy as np
import timm
import torch
import torchvision
from PIL import Image

from rsedge_runtime import Classifier
from rsedge_runtime.imagery.finding import list_images

Pipeline = Callable[[Image.Image], Any]  # to the logits of a batch of one


def pipeline(model: str, weights: Path | None, classes: int) -> Pipeline:
    library, _, name = model.partition(":")
    if library == "torchvision" and weights:
        network = torchvision.models.get_model(name, num_classes=classes).eval()
        network.load_state_dict(torch.load(weights, weights_only=True))
        steps = torchvision.models.get_model_weights(name).DEFAULT.transforms()
    elif name.startswith("timm/"):
        network = timm.create_model(f"hf-hub:{name}", pretrained=True).eval()
        data = import_module("timm.data")
        steps = data.create_transform(**data.resolve_model_data_config(network))
    else:
        transformers = import_module("transformers")
        network = transformers.AutoModelForImageClassification.from_pretrained(name)
        processor = transformers.AutoImageProcessor.from_pretrained(name)
        return lambda image: network(**processor(image, return_tensors="pt")).logits
    return lambda image: network(steps(image)[None])


@click.command(help=__doc__)
@click.argument("model")
@click.argument("bundle", type=click.Path(path_type=Path))
@click.argument("images", type=click.Path(path_type=Path))
@click.option("--weights", type=click.Path(path_type=Path), help="Of a torchvision network.")
def main(model: str, bundle: Path, images: Path, weights: Path | None) -> None:
    paths = list_images(images)
    with Classifier(bundle, precision="fp32") as classifier:
        ours = np.stack([result.probabilities for result in classifier.predict_many(paths)])
    own = pipeline(model, weights, ours.shape[1])
    with torch.no_grad():
        logits = torch.cat([own(Image.open(path).convert("RGB")) for path in paths])
    theirs = logits.softmax(1).numpy()
    figures = {
        "images": len(paths),
        "equal_labels": float(np.mean(ours.argmax(1) == theirs.argmax(1))),
        "largest_difference": float(np.abs(ours - theirs).max()),
    }
    click.echo(json.dumps({"model": model} | figures))


if __name__ == "__main__":
    main()
