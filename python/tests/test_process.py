"""Fork, signals, exit and the command. Each test runs a process of its own, so that a hang fails only that test."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path
from typing import Any

import pytest
from support import ENDLESS, HUGE

import nonesuch

# Only a process that hangs comes near this.
TIMEOUT = 120

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run(program: str) -> str:
    """Run `program`, which must succeed and write no error, and return its output."""
    prelude = f"import os, signal, sys, threading, time\nENDLESS, HUGE = {ENDLESS!r}, {HUGE!r}\n"
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", prelude + textwrap.dedent(program)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_no_other_library_is_imported() -> None:
    program = """
        import nonesuch
        result = nonesuch.sql("SELECT * FROM t", t=nonesuch.sql("SELECT ? AS a", [1]))
        repr(result)
        print(result.fetchall(), {"pyarrow", "pandas", "polars", "numpy"} & set(sys.modules))
    """
    assert run(program) == "[(1,)] set()\n"


@posix_only
def test_a_forked_child_has_its_own_threads() -> None:
    program = """
        import nonesuch
        seen = nonesuch.sql("SELECT value AS u, value AS i FROM range(3)")
        def work():
            return sorted(nonesuch.top_unseen(seen, user="u", item="i", k=1).fetchall())
        expected = work()
        db = nonesuch.connect()
        unfinished = db.sql(HUGE)
        repr(unfinished)

        if os.fork() == 0:
            signal.alarm(60)
            print(work() == expected)
            for use in [lambda: db.sql("SELECT 1"), db.tables, unfinished.fetchall, unfinished.batches]:
                try:
                    use()
                except nonesuch.InterfaceError as error:
                    print("fork" in str(error))
            unfinished.close()
            del db, unfinished
            sys.exit()
        print(os.wait()[1], db.sql("SELECT 1").fetchall())
    """
    assert run(program) == "True\n" * 5 + "0 [(1,)]\n"


@posix_only
@pytest.mark.parametrize(
    "call",
    [
        "result.fetchall()",
        "result.__arrow_c_stream__()",
        "next(result.batches())",
        "repr(result)",
        "db.execute(HUGE)",
        "db.sql('CREATE TABLE t AS ' + ENDLESS)",
    ],
)
def test_ctrl_c_stops_a_query(call: str) -> None:
    # The timer's thread can send the signal only if the query has released the GIL.
    program = f"""
        import nonesuch
        signal.signal(signal.SIGINT, signal.default_int_handler)
        db = nonesuch.connect(threads=1)
        result = db.sql(ENDLESS if "result" in {call!r} else "SELECT 1")
        try:
            threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
            {call}
        except KeyboardInterrupt:
            print(db.tables(), db.sql("SELECT 1").fetchall())
    """
    assert run(program) == "[] [(1,)]\n"


@posix_only
def test_an_interrupted_result_is_not_taken_for_a_whole_one(pa: Any) -> None:
    program = """
        import nonesuch, pyarrow
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pyarrow.table(nonesuch.sql("SELECT 1"))  # The first call imports modules, which must not get the signal.
        result = nonesuch.sql(ENDLESS)
        try:
            threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
            pyarrow.table(result)
        except KeyboardInterrupt:
            try:
                result.to_arrow()
            except nonesuch.InterfaceError as error:
                print(error)
    """
    assert run(program) == "the query was interrupted\n"


@pytest.mark.parametrize("stop", ["result.close()", "del result", "result.batches().close()"])
def test_a_stopped_query_stops_computing(stop: str) -> None:
    program = f"""
        import nonesuch
        db = nonesuch.connect()
        result = db.sql(ENDLESS)
        time.sleep(0.1)
        {stop}
        while True:
            before = time.process_time()
            time.sleep(0.3)
            if time.process_time() - before < 0.005:
                break
        print("idle")
    """
    assert run(program) == "idle\n"


def test_exit_while_queries_hold_numpy_memory(pa: Any, np: Any) -> None:
    program = """
        import nonesuch, numpy, pyarrow
        def start():
            numbers = pyarrow.table({"n": numpy.arange(100_000)})
            return nonesuch.sql("SELECT max((a.n + b.n) % 7) FROM t a, t b", t=numbers)
        for _ in range(5):
            start().close()
        unread = start()
        threading.Thread(target=start().fetchall, daemon=True).start()
        time.sleep(0.1)
        print("done")
    """
    assert run(program) == "done\n"


@pytest.mark.parametrize("as_module", [False, True])
def test_the_command(as_module: bool, tmp_path: Path) -> None:
    script = shutil.which("nonesuch", path=sysconfig.get_path("scripts"))
    command = [sys.executable, "-m", "nonesuch"] if as_module else [str(script)]

    def nonesuch_with(*arguments: str, stdin: str = "") -> tuple[int, str, str]:
        done = subprocess.run(
            [*command, *arguments], input=stdin, capture_output=True, text=True, timeout=TIMEOUT, check=False
        )
        return done.returncode, done.stdout, done.stderr

    (tmp_path / "t.csv").write_text("a\n1\n2\n")
    assert nonesuch_with(str(tmp_path), "--format", "csv", stdin="SELECT sum(a) AS n FROM t;") == (0, "n\n3\n", "")
    assert nonesuch_with("--version") == (0, f"nonesuch {nonesuch.__version__}\n", "")
    code, _, error = nonesuch_with("-c", "SELECT nothing")
    assert (code, error[:6]) == (1, "error:")


@posix_only
def test_ctrl_c_stops_the_command() -> None:
    command = [sys.executable, "-m", "nonesuch", "--format", "csv", "-c", "SELECT 1 AS started", "-c", ENDLESS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            assert process.stdout.readline() == "started\n"
            process.send_signal(signal.SIGINT)
            _, error = process.communicate(timeout=TIMEOUT)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in error
