"""Timing two ways of doing one job, in turns, so that both meet the same machine."""

import time

TURN = 0.3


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

    A turn lasts at least TURN seconds, because BLAS threads go on spinning for a tenth of a second
    after NumPy's last product, and would take a core from the other side's only run.
    """
    ours()
    times = [[], []]
    for _ in range(rounds):
        for found, function in zip(times, (ours, theirs), strict=True):
            end = min(sum(found) + TURN, budget)
            while sum(found) < end:
                found.append(seconds(function))
    return min(times[0]), min(times[1])


def show(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def line(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header():
    line("Job", "Against", "fastiv", "That", "Ratio", "Target")
    line(*["---"] * 6)


def faster(job, against, times, target):
    """A row for a job at which fastiv should be `target` times as fast."""
    ratio = times[1] / times[0]
    line(
        job,
        against,
        *map(show, times),
        f"{ratio:,.1f}× as fast",
        f"≥ {target}" + " (missed)" * (ratio < target),
    )


def as_long(times):
    return f"{times[0] / times[1]:.2f}× as long"


def within(job, against, times, target):
    """A row for a job that should take at most `target` times as long."""
    ratio = times[0] / times[1]
    line(
        job,
        against,
        *map(show, times),
        as_long(times),
        f"≤ {target}" + " (missed)" * (ratio > target),
    )
