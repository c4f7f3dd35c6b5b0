"""Runs the Python examples of the manual. If a `text` block follows an example, it is what the example must print."""

import re
from pathlib import Path
from typing import Any

import pytest

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)

SHOP = [
    "CREATE TABLE customers AS SELECT generate_series(1, 2) AS id",
    "CREATE TABLE products (id int, price numeric(10, 2))",
    "INSERT INTO products VALUES (1, 9.5), (2, 10), (3, 100)",
    "CREATE TABLE purchases (customer, product) AS VALUES (1, 1), (2, 3)",
]


def run_examples(page: str, capsys: pytest.CaptureFixture[str]) -> None:
    examples = EXAMPLE.findall((ROOT / page).read_text(encoding="utf-8"))
    assert examples
    variables: dict[str, Any] = {}
    for code, expected in examples:
        exec(code, variables)  # noqa: S102
        printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
        if expected:
            assert printed == expected.splitlines(), code


def test_the_python_page(
    pd: Any, pl: Any, postgres_url: str, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]
) -> None:
    from adbc_driver_postgresql import dbapi

    with dbapi.connect(postgres_url, autocommit=True) as connection, connection.cursor() as cursor:
        for statement in SHOP:
            cursor.execute(statement)
    monkeypatch.setenv("DATABASE_URL", postgres_url)
    run_examples("docs/python.md", capsys)


def test_the_readme(pd: Any, monkeypatch: pytest.MonkeyPatch, capsys: pytest.CaptureFixture[str]) -> None:
    monkeypatch.chdir(ROOT)
    run_examples("README.md", capsys)
