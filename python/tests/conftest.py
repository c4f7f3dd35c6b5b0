"""Fixtures for the package's tests. A test that needs a library which is not installed is skipped."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

import nonesuch


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--without-pyarrow", action="store_true", help="run as if pyarrow were not installed")


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("--without-pyarrow"):
        sys.modules["pyarrow"] = None  # type: ignore[assignment]


@pytest.fixture
def db() -> Iterator[nonesuch.Database]:
    with nonesuch.connect(threads=2) as database:
        yield database


@pytest.fixture
def pa() -> Any:
    return pytest.importorskip("pyarrow")


@pytest.fixture
def pd(pa: Any) -> Any:
    return pytest.importorskip("pandas")


@pytest.fixture
def pl() -> Any:
    return pytest.importorskip("polars")


@pytest.fixture
def np() -> Any:
    return pytest.importorskip("numpy")


@pytest.fixture(scope="session")
def postgres_url() -> Iterator[str]:
    """Start a PostgreSQL server that listens only on a socket in a temporary folder."""
    pytest.importorskip("pyarrow")
    pytest.importorskip("adbc_driver_postgresql")
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not installed:
        pytest.skip("Debian's package postgresql is not installed")

    # PostgreSQL refuses to run as root.
    user = "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(tool: str, *arguments: str) -> None:
            command = [str(installed[-1].with_name(tool)), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--no-sync", "--locale=C", "-E", "UTF8", "-A", "trust", "-U", "postgres")
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", f"-c listen_addresses= -c timezone=UTC -k {folder}", "start")
        try:
            yield f"postgresql://postgres@/postgres?host={folder}"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")
