"""The child runs as if the shell had started it."""

import os
import pty
import select
import shlex
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.relays import python

# It reports each signal, and ends at SIGUSR2.
LISTENER = """import os, signal
awaited = signal.valid_signals() - {signal.SIGTSTP, signal.SIGCONT}
signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
print("ready", flush=True)
while (number := signal.sigwait(awaited)) != signal.SIGUSR2:
    print("got", signal.Signals(number).name, flush=True)"""
ON_TERMINAL = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"


class Terminal:
    def __init__(self, descriptor, process):
        self.descriptor, self.process, self._unread = descriptor, process, ""

    def type(self, text):
        os.write(self.descriptor, text.encode())

    def expect(self, text):
        """What was shown before `text`."""
        while text not in self._unread:
            assert select.select([self.descriptor], [], [], 60)[0], self._unread
            self._unread += os.read(self.descriptor, 4096).decode()
        before, _, self._unread = self._unread.partition(text)
        return before


@contextmanager
def terminal(command, env):
    ours, theirs = pty.openpty()
    with subprocess.Popen([*python(ON_TERMINAL), *command], stdin=theirs, env=env) as process:
        try:
            yield Terminal(ours, process)
        finally:
            os.close(ours)  # which hangs up on whatever is left
            os.close(theirs)


@pytest.fixture(autouse=True)
def keys_are_not_ignored():
    """They are in a job that a script put in the background, and children inherit that."""
    before = {key: signal.signal(key, lambda *_: None) for key in (signal.SIGINT, signal.SIGQUIT)}
    yield
    for key, handler in before.items():
        signal.signal(key, handler)


def test_the_child_has_our_input_output_files_arguments_and_status(earmark, tmp_path):
    with (tmp_path / "extra").open("w") as extra:
        script = f'cat; echo "$@"; echo more >/dev/fd/{extra.fileno()}; yes | head -0; exit 7'
        command = ("sh", "-c", script, "sh", "--budget", "--", "a b")
        found = earmark("--budget", 1, "--", *command, input="in\n", pass_fds=[extra.fileno()])
    assert found[:2] == (7, "in\n--budget -- a b\n")
    assert (tmp_path / "extra").read_text() == "more\n"
    assert "Broken pipe" not in found[2]  # which `yes` says if SIGPIPE is left ignored


def test_signals_sent_to_us_reach_the_child(earmark):
    with earmark.start("--budget", 1, *python(LISTENER)) as process:
        assert process.stdout.readline() == "ready\n"
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1"):
            process.send_signal(signal.Signals[name])
            assert process.stdout.readline() == f"got {name}\n"
        process.send_signal(signal.SIGUSR2)
        assert process.wait() == 0


def test_a_child_ended_by_a_signal_gives_a_shells_status_and_the_summary(earmark):
    options = ("--budget", 1, "--summary", earmark.summary_file)
    with earmark.start(*options, "sh", "-c", "echo ready; exec cat") as process:
        process.stdout.readline()
        process.terminate()
        assert process.wait() == earmark.summary["child_status"] == 128 + signal.SIGTERM


def test_the_child_reads_the_terminal_and_gets_each_key_once(earmark):
    code = f"import os; print(input().upper(), *map(os.isatty, (0, 1, 2)))\n{LISTENER}"
    with terminal(earmark.command("--budget", 1, *python(code)), earmark.env) as screen:
        screen.type("hello\n")
        screen.expect("HELLO True True True\r\nready")
        # While we are stopped the child takes its own copy, so a second could not merge with it.
        screen.process.send_signal(signal.SIGSTOP)
        os.waitpid(screen.process.pid, os.WUNTRACED)
        for key, name in (("\x03", "SIGINT"), ("\x1c", "SIGQUIT")):
            screen.type(key)
            screen.expect(f"got {name}")
        screen.process.send_signal(signal.SIGCONT)
        screen.process.send_signal(signal.SIGUSR1)
        assert "got" not in screen.expect("got SIGUSR1")
        screen.process.send_signal(signal.SIGUSR2)
        assert screen.process.wait() == 0


def test_ctrl_c_ends_the_child_and_not_the_summary(earmark):
    command = earmark.command("--budget", 1, "sh", "-c", "echo ready; exec cat")
    with terminal(command, earmark.env) as screen:
        screen.expect("ready")
        screen.type("\x03")
        assert "Traceback" not in screen.expect("no model request came")
        assert screen.process.wait() == 130


@pytest.mark.parametrize(
    ("stop", "handler"),
    [
        ("\x1a", "signal.SIG_DFL"),
        ("\x1a", "lambda *_: signal.raise_signal(signal.SIGSTOP)"),
        ("stop\n", "signal.SIG_DFL"),
    ],
    ids=["Ctrl-Z", "Ctrl-Z handled", "by itself"],
)
def test_a_stopped_child_gives_the_shell_back_and_can_go_on(earmark, tmp_path, stop, handler):
    (tmp_path / "editor.py").write_text(f"""import select, signal
signal.signal(signal.SIGTSTP, {handler})
print("ready", flush=True)
while not select.select([0], [], [], 0.05)[0]:  # a handler cannot run in a read that began late
    pass
if input() == "stop":
    signal.raise_signal(signal.SIGTSTP)
    input()
raise SystemExit(9)""")
    line = shlex.join(earmark.command("--budget", 1, *python("")[:2], tmp_path / "editor.py"))
    with terminal(["bash", "--norc", "-i"], earmark.env | {"HISTFILE": ""}) as screen:
        screen.type(f"{line}\n")
        screen.expect("ready\r\n")
        screen.type(stop)
        screen.expect("Stopped")
        screen.type("fg; echo status=$?\n")
        screen.expect("status=$?")
        screen.expect("editor.py")
        screen.type("go\n")
        screen.expect("status=9")
