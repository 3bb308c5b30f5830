import pytest

from rsedge_runtime.storage.outputs import journal as module
from rsedge_runtime.storage.outputs.journal import journal_for
from tests.fuzzing import accepted

ROWS = [{"path": "a\udcff\n.mp4", "time": x / 10} for x in range(12)]


@pytest.fixture
def stopped(tmp_path):
    """The journal of a run that has all the rows of one input."""

    def run():
        with journal_for(tmp_path / "a.csv", "recipe") as journal:
            for number, row in enumerate(ROWS):
                journal.add("key", number, row, is_last=False)
                journal.add("key", number, row, is_last=False)  # as from a second process
            journal.add("key", len(ROWS), None, is_last=True)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run()
    (file,) = tmp_path.iterdir()
    return file


def reopened(file, content):
    file.write_bytes(content)
    with journal_for(file.with_name("a.csv"), "recipe") as journal:
        return list(journal.earlier_rows("key")), journal.is_finished("key")


def test_a_damaged_journal_gives_only_rows_that_were_written(stopped):
    lines = dict.fromkeys(stopped.read_bytes().splitlines(keepends=True))
    found = accepted(b"".join(lines), lambda content: reopened(stopped, content))
    assert all(rows == ROWS[: len(rows)] for rows, _ in found)
    assert all(rows == ROWS for rows, is_finished in found if is_finished)
    assert 140 < sum(bool(rows) for rows, _ in found) < 200


def test_a_row_that_was_written_twice_counts_once(stopped):
    assert reopened(stopped, stopped.read_bytes()) == (ROWS, True)


def test_a_line_over_the_limit_is_not_read(stopped, monkeypatch):
    monkeypatch.setattr(module, "MOST_LINE_BYTES", 50)
    assert reopened(stopped, stopped.read_bytes()) == ([], False)
