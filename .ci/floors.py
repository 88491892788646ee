"""Prints the oldest version that pyproject.toml allows of each library in these extras: a,b,c.

Given no extra, it prints those of the core's own dependencies.
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
groups = {"": project["dependencies"], **project["optional-dependencies"]}
for extra in sys.argv[1].split(","):
    for requirement in groups[extra]:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
