"""The `earmark` command. Every failure ends here, as one line and an exit status."""

import io
import os
import re
import sys
from collections.abc import Sequence

from .._rules.errors import EarmarkError
from .arguments import parse
from .output import note
from .values import UsageError


def main(argv: Sequence[str] | None = None) -> int:
    if sys.stdout is None:  # it was closed, which must not stop a freeze
        sys.stdout = io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            args = parse(argv)
            status: int | None = args.run(args)
        finally:
            sys.stdout.flush()
    except UsageError as error:
        return _fail(error, 2)
    except (EarmarkError, ImportError, ValueError) as error:
        return _fail(error, 1)
    except OSError as error:
        # Python flushes again at exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141 if isinstance(error, BrokenPipeError) else _fail(error, 1)
    except KeyboardInterrupt:
        return 130
    return status or 0


def _fail(error: Exception, status: int) -> int:
    # A store's URL that was typed in the wrong place comes back in the message.
    note(re.sub(r"(?<=://).*(?=@)|(?<=password=)[^&\s]*", "***", str(error)))
    return status
