import click
import pytest

from rsedge.cli import main
from scripts.commands import PAGE, page


def test_the_page_of_commands_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run: make docs"


@pytest.mark.parametrize("name", main.commands)
def test_the_page_has_each_command_and_its_flags(name):
    text = PAGE.read_text(encoding="utf-8")
    assert f"## `rsedge {name}`" in text
    for option in main.commands[name].params:
        if isinstance(option, click.Option) and not option.hidden:
            assert max(option.opts, key=len) in text
