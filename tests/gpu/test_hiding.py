import os

import pytest


@pytest.fixture(scope="session")
def seen_by_a_session_fixture():
    return os.environ.get("CUDA_VISIBLE_DEVICES")


def test_the_gpu_is_hidden_before_any_fixture_can_train_on_it(seen_by_a_session_fixture):
    assert seen_by_a_session_fixture == ""
