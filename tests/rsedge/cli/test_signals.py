"""A signal ends a command wherever it lands. Each test would sleep for a minute if it were lost."""

import signal
import sys
import time
import weakref
from contextlib import suppress

import pytest

from rsedge.cli.signals import Terminated, unwinding_on_signals

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="has no interval timer")


@pytest.fixture(params=[("SIGTERM", Terminated), ("SIGINT", KeyboardInterrupt)], ids=lambda x: x[0])
def sent(request):
    number = getattr(signal, request.param[0])
    before = signal.signal(number, signal.SIG_DFL)  # a background job ignores SIGINT
    yield (lambda *_: signal.raise_signal(number)), request.param[1]
    assert signal.signal(number, before) == signal.SIG_DFL
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def in_a_finaliser(send):
    weakref.finalize(set(), send)


def in_a_library_that_hides_it(send):
    with suppress(BaseException):
        send()


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("lose", [in_a_finaliser, in_a_library_that_hides_it])
def test_one_that_is_lost_comes_again(sent, lose):
    (send, stop), steps = sent, []

    def command():
        lose(send)
        time.sleep(60)
        steps.append("went on")

    with pytest.raises(stop), unwinding_on_signals():
        command()
    assert steps == []


def test_one_that_became_another_error_still_sets_the_status(sent):
    send, stop = sent

    def command():
        in_a_library_that_hides_it(send)
        raise ImportError

    with pytest.raises(stop), unwinding_on_signals():
        command()


def test_a_slow_clean_up_is_left_to_finish(sent):
    (send, stop), steps = sent, []

    def command():
        try:
            send()
        finally:
            try:
                raise OSError
            except OSError:
                time.sleep(0.6)
            steps.append("cleaned up")

    with pytest.raises(stop), unwinding_on_signals():
        command()
    assert steps == ["cleaned up"]
