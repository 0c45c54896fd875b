"""Writes the versions in .venv to pins/. `make pin` runs it with that environment's Python."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def write(name, subject, lines):
    """Write one file of pins."""
    heading = f"# {subject}. Written by `make pin`."
    (ROOT / "pins" / name).write_text("\n".join([heading, *lines, ""]))


def pip_packages():
    """What pip has installed in .venv itself."""
    options = ["--all", "--local", "--exclude-editable", "--exclude", "pip"]
    return subprocess.check_output([sys.executable, "-m", "pip", "freeze", *options], text=True)


def conda_packages(prefix):
    """A conda environment's packages, but for those that describe the machine."""
    for path in sorted(prefix.glob("conda-meta/[!_]*.json")):
        record = json.loads(path.read_text())
        build = "=real*" if record["name"] == "petsc" else ""
        yield f"{record['name']}={record['version']}{build}"


if Path(sys.base_prefix) == ROOT / ".conda":
    write("conda.txt", "conda-forge's packages for Linux x86_64", conda_packages(ROOT / ".conda"))
    write("conda-pip.txt", "What pip adds to conda.txt", pip_packages().split())
elif "dolfinx-solver-real" in pip_packages():
    write("wheel.txt", "The versions that go with the wheel of DOLFINx", pip_packages().split())
else:
    sys.exit("This .venv extends a DOLFINx of your own. Only conda's and the wheel are pinned.")
