import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from earmark._runtime.extras import OLDEST

ROOT = Path(__file__).parents[2]


def test_the_oldest_versions_are_those_that_the_extras_allow():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {
        extra: tuple(requirements[-1].split(">="))
        for extra, requirements in project["optional-dependencies"].items()
        if extra not in ("dev", "bench")
    }
    assert declared == OLDEST


@pytest.mark.parametrize(
    ("version", "works"), [("0.9.0", False), ("0.14.1", True), ("0.100", True)]
)
def test_a_library_that_is_too_old_is_named_with_the_version_needed(tmp_path, version, works):
    (about := tmp_path / f"prometheus_client-{version}.dist-info").mkdir()
    (about / "METADATA").write_text(f"Name: prometheus-client\nVersion: {version}\n")
    script = (
        "from earmark._runtime.extras import require; require('prometheus_client', 'prometheus')"
    )
    env = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT / "src")])}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert (run.returncode == 0) == works
    assert works or "prometheus-client 0.9.0 is too old; 0.14.1 or newer" in run.stderr
