"""The `thiele` command."""

from __future__ import annotations

import signal
import sys

from thiele.errors import InputError, ThieleError


def main() -> None:
    """Exits with 2 for bad input, 1 for any other failure, and 130 after Ctrl-C."""
    from thiele.cli.app import app
    from thiele.cli.terminal import complain

    # Unwinding, where the default would not, removes a result that is half written.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        app(prog_name="thiele")
    except ThieleError as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
