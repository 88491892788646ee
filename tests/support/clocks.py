"""A clock that tests move by hand."""

from datetime import datetime

START = datetime.fromisoformat("2030-01-15T12:00:00+00:00").timestamp()  # a Tuesday


class FakeClock:
    def __init__(self, now=START):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds

    def set(self, iso):
        self.now = datetime.fromisoformat(iso).timestamp()
