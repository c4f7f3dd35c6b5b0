"""The `nonesuch` command, which is also `python -m nonesuch`."""

import signal
import sys

from nonesuch import _native


def main() -> int:
    """Run the command line, and return its exit code."""
    # Python's handler only sets a flag, which nothing would read while the command runs.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.run_command_line(sys.argv[1:], [sys.executable, "-m", "nonesuch"])


if __name__ == "__main__":
    sys.exit(main())
