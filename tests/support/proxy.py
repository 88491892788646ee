"""A loopback proxy in front of a test's own server, which can lose or delay what passes."""

import socket
import threading
from contextlib import suppress


class Proxy:
    """`mode` applies to scripts, so connecting and the handshake always work unless it is "cut".

    "pass"    everything gets through
    "cut"     connections are closed as soon as they say anything
    "lose"    the script runs, and the connection is closed in place of its reply
    "hang"    the script is kept back, unanswered, until `deliver`
    """

    def __init__(self, port):
        self.mode = "pass"
        self.lose_when = lambda: False  # in "pass" mode, asked about each script
        self.garble = lambda reply: reply  # what the client gets for each script that ran
        self.scripts = self.lost = 0
        self._port = port
        self._kept = []
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def lose_next(self, count=1):
        target = self.lost + count
        self.lose_when = lambda: self.lost < target

    def deliver(self):
        """Let the scripts that were kept back reach the server at last. Returns how many."""
        kept, self._kept = self._kept, []
        for command in kept:
            with socket.create_connection(("127.0.0.1", self._port)) as server:
                server.sendall(command)
                assert not server.recv(1).startswith(b"-")
        return len(kept)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._sockets.append(client)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with (
            suppress(OSError, ValueError),
            client,
            socket.create_connection(("127.0.0.1", self._port)) as server,
            client.makefile("rb") as requests,
            server.makefile("rb") as replies,
        ):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (command := _message(requests)) and self.mode != "cut":
                script = b"\r\nEVAL" in command[:20]
                self.scripts += script
                if script and self.mode == "hang":
                    self._kept.append(command)
                    continue
                server.sendall(command)
                reply = _message(replies)
                if script and reply[:1] != b"-" and (self.mode == "lose" or self.lose_when()):
                    self.lost += 1
                    return
                client.sendall(self.garble(reply) if script and reply[:1] != b"-" else reply)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for end in (self._listener, *self._sockets):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def _message(stream):
    """One whole message in the Redis protocol."""
    line = stream.readline()
    kind = line[:1]
    if kind in (b"$", b"=") and int(line[1:]) >= 0:
        return line + stream.read(int(line[1:]) + 2)
    if kind in (b"*", b"%"):
        count = int(line[1:]) * (2 if kind == b"%" else 1)
        return line + b"".join(_message(stream) for _ in range(count))
    return line
