"""Worker processes for the tests of shared stores. Each writes down what it really ran."""

import json
import subprocess
import sys
import textwrap
from contextlib import ExitStack, contextmanager

_PRELUDE = """
import json, os, sys
import earmark
from earmark import *
store, number, *given = json.loads(sys.argv[1])
def say(*words):
    os.write(1, (" ".join(map(str, words)) + "\\n").encode())
def meet():
    say("ready")
    sys.stdin.readline()
"""


@contextmanager
def workers(count, code, store, *given):
    """Runs `code` in each of `count` processes, and lets them go once all have called `meet()`."""
    with ExitStack() as stack:
        started = []
        for number in range(count):
            arguments = json.dumps([store, number, *given])
            command = [sys.executable, "-c", _PRELUDE + textwrap.dedent(code), arguments]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            started.append(stack.enter_context(subprocess.Popen(command, bufsize=0, **pipes)))
            stack.callback(started[-1].kill)
        for process in started:
            first = process.stdout.readline() or process.stderr.read()
            assert first.decode() == "ready\n"
        for process in started:
            process.stdin.write(b"\n")
        yield started


def output(*processes):
    """The lines that the processes say before they end, which they must do cleanly."""
    lines = []
    for process in processes:
        said, errors = process.communicate()
        assert (process.returncode, errors.decode()) == (0, ""), errors.decode()
        lines += said.decode().splitlines()
    return lines
