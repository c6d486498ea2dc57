"""Runs the gallery's code on the data in a folder, and redraws its figures.

python docs/gallery.py FOLDER
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def draw(data, into):
    """Run the page in the folder `into`, beside links to the data. Return what it defined."""
    for file in Path(data).resolve().iterdir():
        (into / file.name).symlink_to(file)
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    names = {}
    with contextlib.chdir(into):
        for code in re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
            exec(code, names)
    return names


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        draw(sys.argv[1], Path(folder))
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS / "figures")
