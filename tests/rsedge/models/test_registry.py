import pytest
import torch

from rsedge import create_model
from rsedge.models import REGISTRY, model_spec
from rsedge.models.bimobilenet import BilinearPooling
from rsedge_export import export
from rsedge_runtime import Classifier, RsedgeError
from tests.standins import CLASSES, PREPROCESSING


@pytest.mark.parametrize("name", REGISTRY)
def test_every_parameter_of_every_model_gets_a_gradient(name):
    network = create_model(name, 5)
    logits = network(torch.randn(2, 3, 32, 32))
    logits.square().sum().backward()
    assert logits.shape == (2, 5)
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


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


@pytest.mark.parametrize("name", ["test_efficientnet", "test_convnext", "test_vit"])
def test_timm_models_export_in_every_precision(name, scenes, images, tmp_path):
    torch.manual_seed(0)
    network = create_model(name, 6, **model_spec(name).size_options(32))
    torch.optim.swa_utils.update_bn([torch.randn(16, 3, 32, 32)], network)
    options = {"classes": CLASSES, "preprocessing": PREPROCESSING, "max_drop": 100}
    export(network, tmp_path / "b", calibration=scenes, **options)
    fp32, fp16, int8 = (
        Classifier(tmp_path / "b", precision=precision).predict(images[0]).probabilities
        for precision in ("fp32", "fp16", "int8")
    )
    assert fp16 == pytest.approx(fp32, abs=0.005)
    assert int8 == pytest.approx(fp32, abs=0.05)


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
