"""Prints the oldest version that pyproject.toml allows of each library in these extras: a,b,c."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for extra in sys.argv[1].split(","):
    for requirement in project["optional-dependencies"][extra]:
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
