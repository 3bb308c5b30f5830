"""Write docs/commands.md from the commands' help: python -m scripts.commands"""

import inspect
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

import click

from rsedge.cli import main
from rsedge.cli.flags import TitledCommand

PAGE = Path(__file__).parents[1] / "docs/commands.md"

Row = tuple[str, str]  # a flag and its help

_INTRODUCTION = """\
# Commands and flags

<!-- Made from the commands' help by `make docs`. -->

`rsedge COMMAND --help` prints the same text. [Data](data.md) describes what `DATA` can be, and
[Runtime](runtime.md#commands) describes the exit statuses and how outputs are written."""

# Click's notes on a flag. Its wording of a range differs between its versions, so that is left out.
_NOTES = re.compile(r"\s*\[((?:default: |required|[\d.e+-]*[<=]*x[<>]).*)\]$")
_FLAG = re.compile(r"`[^`]*`|(?<![\w-])(--[a-z][a-z0-9-]*)")


def page() -> str:
    root = click.Context(main, info_name="rsedge", **main.context_settings)
    contexts = [
        click.Context(command, parent=root, info_name=name)
        for name, command in main.commands.items()
    ]
    everywhere = [row for row in _sections(contexts[0])["Options"] if _is_in_all(row, contexts)]
    parts = [
        _INTRODUCTION,
        ", ".join(f"[`{name}`](#rsedge-{name})" for name in main.commands),
        "Every command takes these flags.",
        _table("Flag", everywhere),
    ]
    first_users: dict[tuple[str, tuple[Row, ...]], str] = {}
    for context in contexts:
        parts += _description(context)
        repeated = []
        for title, all_rows in _sections(context).items():
            rows = tuple(row for row in all_rows if row not in everywhere)
            if not rows:
                continue
            name = str(context.info_name)
            first = first_users.setdefault((title, rows), name)
            if first == name or title == "Options":
                parts.append(_table("Flag" if title == "Options" else title, rows))
            else:
                repeated.append(f"- {title}: the same flags as [`{first}`](#rsedge-{first}).")
        if repeated:
            parts.append("\n".join(repeated))
    return "\n\n".join(parts) + "\n"


def _sections(context: click.Context) -> dict[str, list[Row]]:
    if not isinstance(context.command, TitledCommand):
        raise TypeError(f"Give the command {context.info_name!r} cls=TitledCommand.")
    return context.command.sections(context)


def _is_in_all(row: Row, contexts: Sequence[click.Context]) -> bool:
    return all(row in _sections(context)["Options"] for context in contexts)


def _description(context: click.Context) -> list[str]:
    """A command's heading, usage, help and examples."""
    text = inspect.cleandoc(context.command.help or "").replace("\b\n", "")
    summary, _, examples = text.partition("Example:")
    usage = " ".join(context.command.collect_usage_pieces(context))
    parts = [
        f"## `rsedge {context.info_name}`",
        f"`rsedge {context.info_name} {usage}`",
        _with_flags_as_code(summary.strip()),
    ]
    if examples:
        parts.append(f"```sh\n{textwrap.dedent(examples).strip()}\n```")
    return parts


def _table(title: str, rows: Sequence[Row]) -> str:
    lines = [f"| {title} | Meaning |", "|---|---|"]
    for flag, text in rows:
        cells = [f"`{flag}`", _with_flags_as_code(_in_sentences(text))]
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(lines)


def _in_sentences(text: str) -> str:
    """A flag's help, with Click's notes in brackets as sentences."""
    meaning = " ".join(text.split())
    sentences = [_NOTES.sub("", meaning)]
    for notes in _NOTES.findall(meaning):
        for note in re.split(r"; |\] \[", notes):
            if note.startswith("default: ") or note == "required":
                sentences.append(_as_sentence(note))
    return " ".join(sentences).strip()


def _as_sentence(note: str) -> str:
    if note == "required":
        return "Required."
    default = note.removeprefix("default: ")
    return f"Default: {default}." if " " in default else f"Default: `{default}`."


def _with_flags_as_code(text: str) -> str:
    return _FLAG.sub(lambda found: f"`{found[1]}`" if found[1] else found[0], text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
