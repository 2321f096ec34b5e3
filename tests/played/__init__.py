"""Other machines' documented behaviour, played on this one. Each module here changes the process that runs it."""

import os
import shutil
from pathlib import Path


def playing(name, folder, **variables):
    """An environment in which every Python process runs one of these modules as it starts."""
    (site := folder / f"played-{name}").mkdir(exist_ok=True)
    shutil.copy(Path(__file__).with_name(f"{name}.py"), site / "sitecustomize.py")
    path = os.pathsep.join([str(site), *filter(None, [os.environ.get("PYTHONPATH")])])
    return os.environ | {"PYTHONPATH": path} | {name: str(value) for name, value in variables.items()}
