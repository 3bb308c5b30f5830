import pytest

from rsedge.training.config import Settings
from rsedge.training.data.splits import SplitRules
from rsedge.training.planning import make_plan
from rsedge.training.record import FORMAT_VERSION, RunRecord
from rsedge_runtime.storage import records
from tests.rsedge.training.test_planning import dataset


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"recipe": "student"},
        {"unlabelled": ("pool",)},
        {"model": "semsdnet", "recipe": "paper", "options": {"se": False}, "bands": "3,1"},
    ],
)
def test_a_plan_comes_back_from_its_record_as_it_was(tmp_path, monkeypatch, given):
    monkeypatch.setattr("rsedge.training.planning.teacher_size", lambda _: 448)
    settings = Settings(seed=3, **given)
    plan = make_plan(dataset(tmp_path, 9, (8, 8)), settings)
    record = RunRecord(settings=settings, split_rules=SplitRules(), scenes="").with_plan(plan)
    again = records.loads(RunRecord, records.dumps(record, FORMAT_VERSION), FORMAT_VERSION)
    assert again.plan_of(3) == plan
    assert again.plan_of(4) is None
