"""Load a file that defines a `problem`, its `EXPECTED` objective and a `TOLERANCE`."""

import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = ROOT / "scripts" / "published", ROOT / "tests" / "strategy" / "hard"


@cache
def known(name):
    (path,) = (folder / f"{name}.py" for folder in FOLDERS if (folder / f"{name}.py").exists())
    return SimpleNamespace(**runpy.run_path(str(path)))
