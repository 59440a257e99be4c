"""python -m tests.release [CASE ...]: record what the next release will promise.

Without arguments it adds the new surface, cases and numbers, and removes or changes nothing. Name a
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
    if unknown := set(corrected) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()!r}.")
    lines = sorted(released_surface() | surface())
    SURFACE.write_text("\n".join(lines) + "\n", encoding="utf-8")
    numbers = released_numbers()
    for name, call in CASES.items():
        kept = {} if name in corrected else numbers.get(name, {})
        numbers[name] = {**kept, **digest(call()), **kept}
    entries = [f" {json.dumps(name)}: {json.dumps(found)}" for name, found in numbers.items()]
    NUMBERS.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    record(sys.argv[1:])
