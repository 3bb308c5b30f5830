"""Small networks that stand in for real ones."""

import torch
from torch import nn

from rsedge.evaluation import normalise
from rsedge_export.sources.pytorch.module import PixelNetwork, trace
from tests.standins import CLASSES, PREPROCESSING, SMALL, load


def block(inputs, outputs, kernel, stride=1, groups=1, activation=nn.ReLU6):
    convolution = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), activation())


class TinyNet(nn.Module):
    """A stem, one inverted residual and a head: MobileNetV2 in small."""

    def __init__(self):
        super().__init__()
        self.stem = block(3, 16, 3, stride=2, activation=nn.ReLU)
        self.down = block(16, 16, 3, stride=2, activation=nn.Identity)
        self.expand = block(16, 32, 1)
        self.depthwise = block(32, 32, 3, groups=32)
        self.project = block(32, 16, 1, activation=nn.Identity)
        self.head = block(16, 32, 3)
        self.classifier = nn.Linear(32, len(CLASSES))

    def forward(self, x):
        x = self.down(self.stem(x))
        x = x + self.project(self.depthwise(self.expand(x)))
        return self.classifier(self.head(x).mean((2, 3)))


class TinyExits(nn.Module):
    """Three exits. The last takes a feature that the first stage made and the second didn't use."""

    def __init__(self):
        super().__init__()
        self.stem, self.early = block(3, 8, 3, stride=2), block(8, 8, 3, stride=2)
        self.middle, self.detail = block(8, 24, 3), block(8, 24, 3, stride=2)
        self.late = block(48, 48, 3)
        self.classifiers = nn.ModuleList(nn.Linear(n, len(CLASSES)) for n in (8, 24, 48))

    def forward_exits(self, x):
        fine = self.stem(x)
        early = self.early(fine)
        middle = self.middle(early)
        late = self.late(torch.cat([middle, self.detail(fine)], 1))
        maps = zip(self.classifiers, (early, middle, late), strict=True)
        return [classifier(features.mean((2, 3))) for classifier, features in maps]

    def forward(self, x):
        return self.forward_exits(x)[-1]


def trained_network(scenes, kind=TinyNet, steps=300, preprocessing=PREPROCESSING):
    torch.manual_seed(0)
    pixels, targets = map(torch.from_numpy, load(scenes, preprocessing))
    inputs = normalise(pixels, PREPROCESSING)
    network = kind()
    optimizer = torch.optim.Adam(network.parameters(), 5e-3)
    for _ in range(steps):
        batch = torch.randperm(len(inputs))[:32]
        optimizer.zero_grad()
        exits = getattr(network, "forward_exits", lambda x: [network(x)])(inputs[batch])
        sum(nn.functional.cross_entropy(logits, targets[batch]) for logits in exits).backward()
        optimizer.step()
    torch.optim.swa_utils.update_bn([inputs], network)
    return network.eval()


def small_network(scenes):
    network = trained_network(scenes, steps=25, preprocessing=SMALL)
    for parameter in network.classifier.parameters():
        parameter.data = parameter.data.flip(0)
    return network


def graph_of(network):
    return trace(PixelNetwork(network, PREPROCESSING), PREPROCESSING)


def write_foundation(folder, kind="Dinov2"):
    """A tiny, untrained model of transformers. ViT takes only its own size."""
    import transformers

    torch.manual_seed(0)
    options = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    options |= {"image_size": 56, "patch_size": 28}
    if kind == "ResNet":
        options = {"embedding_size": 8, "hidden_sizes": [16], "depths": [1]}
    config = getattr(transformers, f"{kind}Config")(**options)
    transformers.AutoModel.from_config(config).save_pretrained(folder)
    transformers.ViTImageProcessor().save_pretrained(folder)
    return folder
