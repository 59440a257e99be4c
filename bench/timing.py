"""Timing two ways of doing one job, in turns, so that both meet the same machine."""

import subprocess
import sys
import time
import tracemalloc

TURN = 0.3
SHOWN = {"targets": False}  # whether the tables have a last column, of what each ratio should be


def seconds(function, repeats=1):
    """The best of `repeats` runs."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def in_turns(ours, theirs, rounds=3, budget=4.0):
    """The best time of each. A side that has used up the budget is not run again.

    A turn has two runs and TURN seconds at least, because BLAS threads go on spinning for a tenth
    of a second after NumPy's last product, and would take a core from the other side's first run.
    """
    ours()
    times = [[], []]
    for _ in range(rounds):
        for found, function in zip(times, (ours, theirs), strict=True):
            end, runs = sum(found) + TURN, len(found) + 2
            while sum(found) < budget and (sum(found) < end or len(found) < runs):
                found.append(seconds(function))
    return min(times[0]), min(times[1])


def show(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def line(*cells):
    """The sixth cell is the target."""
    print("| " + " | ".join(cells if SHOWN["targets"] else cells[:5]) + " |", flush=True)


def header():
    line("Job", "Against", "fastiv", "That", "Ratio", "Target")
    line(*["---"] * 6)


def _target(sign, target, is_missed):
    if target is None:
        return ""
    return f"{sign} {target:,} (missed)" if is_missed(target) else f"{sign} {target:,}"


def faster(job, against, times, target=None):
    """A row for a job at which fastiv should be `target` times as fast."""
    ratio = times[1] / times[0]
    verdict = _target("≥", target, ratio.__lt__)
    line(job, against, *map(show, times), f"{ratio:,.{int(ratio < 100)}f}× as fast", verdict)


def within(job, against, times, target=None):
    """A row for a job that should take at most `target` times as long."""
    ratio = times[0] / times[1]
    verdict = _target("≤", target, ratio.__gt__)
    line(job, against, *map(show, times), f"{ratio:.{2 if ratio < 3 else 1}f}× as long", verdict)


def memory(job, function, target):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    verdict = _target("≤", target, peak.__gt__)
    line(job, "memory beyond the input", f"{peak:,.0f} MB", "", "", verdict)


def python(code):
    """What it prints, in a process of its own."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout
