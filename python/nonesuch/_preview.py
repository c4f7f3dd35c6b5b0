"""Shows the first rows of a result as text or as HTML."""

import html
import unicodedata
from dataclasses import dataclass

from nonesuch import _native

ROWS = 10
_COLUMNS = 20
_CELL_CHARACTERS = 40


@dataclass(frozen=True)
class Preview:
    """The cells to show, which are short and hold no control characters."""

    names: list[str]
    types: list[str]
    rows: list[list[str]]
    footer: str

    def as_text(self) -> str:
        lines = [self.names, self.types, *self.rows]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(2, ["-" * width for width in widths])
        padded = [
            [cell + " " * (width - _width(cell)) for cell, width in zip(line, widths, strict=True)] for line in lines
        ]
        return "\n".join(["  ".join(line).rstrip() for line in padded if line] + [self.footer])

    def as_html(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = row("th", self.names) + row("td", self.types)
        body = "".join(row("td", cells) for cells in self.rows)
        # The classes keep a notebook from typesetting the text between two dollar signs as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<thead>{head}</thead><tbody>{body}</tbody></table><p>{self.footer}</p>"


def preview(table: _native.Table, *, is_whole: bool) -> Preview:
    """Describe `table`, which holds all of a result's rows if `is_whole`, and otherwise its first rows."""
    head, _ = table.split(ROWS)
    shown = range(min(len(table.names), _COLUMNS))
    columns = [[_cell(text) for text in head.text(column)] for column in shown]

    if not is_whole:
        footer = f"first {len(head)} rows"
    elif len(head) < len(table):
        footer = f"first {len(head)} of {len(table):,} rows"
    else:
        footer = "1 row" if len(table) == 1 else f"{len(table)} rows"
    if len(shown) < len(table.names):
        footer += f", first {len(shown)} of {len(table.names)} columns"

    return Preview(
        names=[_cell(name) for name in table.names[:_COLUMNS]],
        types=[_cell(sql_type) for sql_type in table.sql_types[:_COLUMNS]],
        rows=[list(row) for row in zip(*columns, strict=True)],
        footer=footer,
    )


def _cell(text: str) -> str:
    if len(text) > _CELL_CHARACTERS:
        text = text[: _CELL_CHARACTERS - 1] + "…"
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _width(text: str) -> int:
    """Count the columns that `text` takes in a terminal."""
    visible = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible)
