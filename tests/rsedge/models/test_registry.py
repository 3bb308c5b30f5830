import numpy as np
import pytest
import torch

from rsedge import create_model
from rsedge.models import REGISTRY, model_spec
from rsedge.models.bimobilenet import BilinearPooling
from rsedge.models.cost import count_macs, count_parameters
from rsedge_export import export
from rsedge_runtime import Classifier, Preprocessing, RsedgeError
from tests.networks import trained_network
from tests.rtx import build_with_rtx
from tests.standins import CLASSES, PREPROCESSING


def assert_trains(network, images):
    exits = getattr(network, "forward_exits", lambda x: [network(x)])(images)
    torch.stack(exits).square().sum().backward()
    assert {logits.shape for logits in exits} == {(2, 5)}
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


@pytest.mark.parametrize("name", REGISTRY)
def test_every_parameter_of_every_model_gets_a_gradient(name):
    network = create_model(name, 5)
    assert_trains(network, torch.randn(2, 3, 32, 32))


@pytest.mark.parametrize(
    ("name", "classes", "millions"),
    [("se_mdpmnet", 1000, 5.17), ("se_resnext50", 1000, 27.56), ("efpn_resnet34", 21, 29.82)],
)
def test_the_networks_have_the_papers_parameters(name, classes, millions):
    with torch.device("meta"):
        assert count_parameters(create_model(name, classes)) / 1e6 == pytest.approx(
            millions, abs=0.01
        )


def test_efpns_cost_counts_its_deconvolutions():
    """Three in the pyramid and two in the embeddings, on maps of these sides."""
    deconvolutions = 9 * 256**2 * sum(side**2 for side in (7, 14, 28, 7, 28))
    with torch.device("meta"):
        macs = count_macs(create_model("efpn_resnet34", 21), Preprocessing())
    assert (round(macs / 1e9, 1), round((macs - deconvolutions) / 1e9, 1)) == (13.0, 11.9)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        (name, option, (2, 4, 6, 8) if value is list else value)
        for name in ("se_mdpmnet", "semsdnet", "se_resnext50", "efpn_resnet18")
        for option, values in REGISTRY[name].options.items()
        for value in values[1:]
    ],
)
@pytest.mark.slow
def test_each_ablation_changes_the_network_and_trains(name, option, value):
    network = create_model(name, 5, bands=4, **{option: value})
    with torch.device("meta"):
        assert str(network) != str(create_model(name, 5, bands=4))
    assert_trains(network, torch.randn(2, 4, 44, 44))  # which halves to odd sizes


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("se_mdpmnet", {"dilation": "wide"}, r"hybrid \| same \| none"),
        ("se_mdpmnet", {"se": 1}, r"true \| false"),
        ("se_mdpmnet", {"rates": [0]}, "3,5,7"),
        ("semsdnet", {"dse": False}, "It has se"),
        ("resnet18", {"nonsense": 1}, "timm's documentation"),
    ],
)
def test_a_wrong_option_is_refused_with_the_choices(name, options, message):
    with pytest.raises(RsedgeError, match=message):
        create_model(name, 2, **options)


def test_se_mdpmnet_keeps_a_28_pixel_map_and_starts_with_open_gates():
    network, seen = create_model("se_mdpmnet", 2).eval(), []
    network.pooling.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0].shape))
    network(torch.zeros(1, 3, 224, 224))
    assert seen == [(1, 320, 28, 28)]
    assert network.gates[0](torch.ones(1, 16, 2, 2)).min() > 0.95


def test_bilinear_pooling_is_the_papers_formula():
    pooling, x = BilinearPooling(4, 16, 3), torch.randn(2, 4, 5, 5) * 10
    pooled = (pooling.first(x) * pooling.second(x)).mean((2, 3))
    expected = torch.nn.functional.normalize(pooled.sign() * pooled.abs().sqrt())
    assert torch.allclose(pooling(x), expected, atol=1e-3)


def test_bilinear_pooling_has_a_gradient_at_zero():
    pooling, x = BilinearPooling(4, 16, 1), torch.zeros(1, 4, 2, 2, requires_grad=True)
    torch.nn.init.zeros_(pooling.first.bias)
    pooling(x).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("name", ["mobilenetv2_050", "test_efficientnet", "dla46_c"])
def test_a_new_classifier_of_few_classes_starts_undecided(name):
    torch.manual_seed(0)
    logits = create_model(name, 3)(torch.randn(16, 3, 32, 32))
    assert -logits.log_softmax(1).mean() < np.log(3) + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["test_efficientnet", "test_convnext", "test_vit"])
def test_timm_models_export_in_every_precision(name, scenes, images, tmp_path):
    torch.manual_seed(0)
    network = create_model(name, 6, **model_spec(name).input_options(PREPROCESSING))
    trained_network(scenes, lambda: network, steps=60)
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 100}
    export(network, tmp_path / "b", calibration=scenes, **options)
    fp32, fp16, int8 = (
        np.stack(
            [
                x.probabilities
                for x in Classifier(tmp_path / "b", precision=precision).predict_many(images)
            ]
        )
        for precision in ("fp32", "fp16", "int8")
    )
    constant = np.abs(fp32.mean(axis=0) - fp32).mean()  # the error of ignoring the image
    assert constant > 0.1
    assert np.abs(fp16 - fp32).mean() < constant / 100
    assert np.abs(int8 - fp32).mean() < constant / 8
    build_with_rtx(tmp_path / "b")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bimobilenet_k1_10", "Did you mean bimobilenet_k1_100"),
        ("resnet18.no_such_tag", "no model"),
        ("hf-hub:timm/resnet18.a1_in1k", "no model"),
    ],
)
def test_an_unknown_name_is_refused(name, message):
    with pytest.raises(RsedgeError, match=message):
        create_model(name, 2)
