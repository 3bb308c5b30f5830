import pytest

from rsedge.training.search.candidates import Cost


class SteadyMeter:
    """Costs like the default model's, with no graph. Sizes that it has not measured look cheap."""

    def __init__(self, *_):
        self._added = set()

    def has(self, network, size):
        return (network.model, str(network.options), size) in self._added

    def add(self, network, size):
        self._added.add((network.model, str(network.options), size))

    def measure(self, rounds):
        pass

    def cost(self, network, size):
        groups = network.options.get("groups", 7)
        width = 0.4 if network.model.endswith("050") else 1
        work = width * (groups + 3) / 10 * (size / 224) ** 2
        ms = (1 + 7 * work) * (1 if self.has(network, size) else 0.8)
        return Cost(ms=ms, mb=width * {7: 3, 6: 1.9, 5: 1, 4: 0.5, 3: 0.2}[groups], macs=work)


@pytest.fixture
def steady_meter(monkeypatch):
    monkeypatch.setattr("rsedge.training.search.shortlist.CostMeter", SteadyMeter)
