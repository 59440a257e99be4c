"""python -m bench.pages: run the code in the README and the docs, and redraw their pictures."""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from fastiv.cli import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(\w+)\n(.*?)```(?:\s*!\[[^]]*\]\(([^)]+)\))?", re.DOTALL)


def run_page(page, redraw=False, names=None):
    """Run a page's Python blocks and fastiv commands in order. Returns how many there were.

    The blocks' variables go in the dict `names`.
    """
    names, count = {} if names is None else names, 0
    for language, code, picture in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            count += 1
            if picture and redraw:
                plt.savefig(page.parent / picture, dpi=90)
            plt.close("all")
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            if line.startswith("fastiv "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
                count += 1
    return count


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in PAGES:
            run_page(page, redraw=True)
