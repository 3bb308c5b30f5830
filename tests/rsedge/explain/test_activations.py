import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from rsedge import create_model, load_checkpoint
from rsedge.checkpoint import Checkpoint
from rsedge.evaluation import features_and_logits
from rsedge.explain.activations import activation_map
from rsedge.explain.plots import draw_activation
from rsedge.models.bimobilenet import BilinearPooling
from rsedge_runtime import Preprocessing, RsedgeError
from tests.standins import CLASSES, PREPROCESSING, write_deep_copies


def test_bilinear_poolings_norm_does_not_cancel_the_evidence():
    """One feature, the square of red. Normalised, it is constant, and so has no gradient."""
    pooling, classifier = BilinearPooling(3, 1, 1), nn.Linear(1, 2, bias=False)
    for convolution in (pooling.first, pooling.second):
        convolution.weight.data = torch.tensor([1e4, 0, 0]).view(1, 3, 1, 1)
        nn.init.zeros_(convolution.bias)
    classifier.weight.data = torch.tensor([[1.0], [-1.0]])
    preprocessing = Preprocessing(8, 8, mean=(0, 0, 0), std=(1, 1, 1))
    checkpoint = Checkpoint(
        "tiny", {}, ("red", "not"), preprocessing, nn.Sequential(pooling, classifier)
    )
    pixels = np.zeros((8, 8, 3), np.uint8)
    pixels[2:4, 5:, 0] = 255
    label, _, heat = activation_map(checkpoint, pixels)
    assert (label, heat) == ("red", pytest.approx(pixels[:, :, 0] / 255))


def test_each_class_lights_up_where_it_is(network, images):
    halves = np.hstack([PREPROCESSING.prepare(images[index]) for index in (0, 16)])
    checkpoint = Checkpoint("tiny", {}, CLASSES, Preprocessing(32, 64), network)
    desert, forest = (activation_map(checkpoint, halves, name)[2] for name in ("desert", "forest"))
    assert desert[:, :32].mean() > desert[:, 32:].mean() + 0.3
    assert forest[:, 32:].mean() > forest[:, :32].mean() + 0.3


@pytest.mark.parametrize(
    ("name", "width"),
    [
        ("bimobilenet_k1_050", 1024),
        ("se_mdpmnet", 1088),
        ("semsdnet", 96),
        ("se_resnext50", 2048),
        ("efpn_resnet18", 512),
    ],
)
def test_every_family_has_a_map_and_features(images, name, width):
    torch.manual_seed(0)
    preprocessing, network = Preprocessing(64, 64), create_model(name, 6)
    torch.optim.swa_utils.update_bn([torch.randn(4, 3, 64, 64)], network)
    checkpoint, pixels = (
        Checkpoint(name, {}, CLASSES, preprocessing, network.eval()),
        preprocessing.prepare(images[0]),
    )
    _, _, heat = activation_map(checkpoint, pixels)
    assert (heat.shape, heat.min(), heat.max()) == ((64, 64), 0, 1)
    assert features_and_logits(checkpoint.network, checkpoint, [pixels] * 2)[0].shape == (2, width)


def test_a_network_with_no_map_says_so():
    network = create_model("test_vit", 6, img_size=32).eval()
    with pytest.raises(RsedgeError, match="no class activation map"):
        activation_map(
            Checkpoint("test_vit", {}, CLASSES, PREPROCESSING, network), PREPROCESSING.extremes[0]
        )


def test_the_commands_draw_their_pictures(rsedge, run, images, tmp_path):
    label = activation_map(
        load_checkpoint(run / "model.safetensors"), PREPROCESSING.prepare(images[0])
    )[0]
    assert rsedge("explain", run, images[0], "-o", tmp_path / "a.png").stdout.startswith(label)
    rsedge("features", run, run / "test.csv", "-o", tmp_path / "b.png")
    assert all(np.std(Image.open(tmp_path / name).convert("L")) > 5 for name in ("a.png", "b.png"))
    wrong = ("explain", run, images[0], "-o", tmp_path / "c.png", "--class", "moon")
    assert "Use desert" in rsedge(*wrong, status=1).stderr


def test_the_commands_read_deep_scenes_as_the_others_do(rsedge, run, images, tmp_path):
    deep, flags = write_deep_copies(images[::6], tmp_path / "d"), "--bands 4,3,2 --range 0,2550"
    scene = next(deep.glob(f"*/{images[0].stem}.tif"))
    plain = rsedge("explain", run, images[0], "-o", tmp_path / "a.png").stdout
    rendered = rsedge("explain", run, scene, "-o", tmp_path / "b.png", *flags.split()).stdout
    assert rendered.partition(":")[0] == plain.partition(":")[0]
    rsedge("features", run, deep, "-o", tmp_path / "c.png", "--limit", 6, *flags.split())
    said = rsedge("features", run, deep, "-o", tmp_path / "d.png", "--images", 6, status=2)
    assert "give --limit 6" in said.stderr


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("name", ["森林", "two\nlines\0", "$x^$"])
def test_a_name_is_drawn_without_boxes(name):
    figure = draw_activation(np.zeros((4, 4, 3), np.uint8), np.zeros((4, 4), np.float32), name)
    figure.draw_without_rendering()
    assert figure.get_suptitle() in ("森林", r"\u68ee\u6797", r"two lines\x00", "$x^$")
