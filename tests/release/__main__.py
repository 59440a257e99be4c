"""python -m tests.release [CASE ...]: record what the next release will promise.

Without arguments it adds the new surface and the new cases, and removes or changes nothing. Name a
case to replace its numbers after correcting a wrong result.
"""

import json
import sys
from pathlib import Path

from .cases import CASES, digest
from .surface import surface

SURFACE = Path(__file__).with_name("surface.txt")
NUMBERS = Path(__file__).with_name("numbers.json")


def released_surface():
    return set(SURFACE.read_text(encoding="utf-8").splitlines())


def released_numbers():
    return json.loads(NUMBERS.read_text(encoding="utf-8"))


def record(corrected):
    lines = sorted(released_surface() | surface())
    SURFACE.write_text("\n".join(lines) + "\n", encoding="utf-8")
    numbers = released_numbers()
    for name in [*corrected, *(name for name in CASES if name not in numbers)]:
        numbers[name] = digest(CASES[name]())
    entries = [f" {json.dumps(name)}: {json.dumps(found)}" for name, found in numbers.items()]
    NUMBERS.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    record(sys.argv[1:])
