"""The main job, a curve and its derivative with uniform bands, against peers and NumPy's sum."""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import fastiv as fi

from .timing import faster, in_turns, line, memory, seconds, show, within

TIME_CAP = 100
FOUR = fi.BSpline(segments=4)


def sample(n, seed=0):
    return np.ascontiguousarray(fi.simulate.benchmark(n, rng=seed).data.to_numpy().T)


def engel():
    """The Engel data if FASTIV_DATA has them, and otherwise as many simulated rows."""
    if "FASTIV_DATA" not in os.environ:
        return "n = 1,655", sample(1655)
    data = pd.read_csv(Path(os.environ["FASTIV_DATA"], "engel95.csv"))
    return "Engel data", np.ascontiguousarray(data[["food", "logexp", "logwages"]].to_numpy().T)


def main_job(columns, estimator=fi.smooth_iv, **options):
    fit = estimator(fi.Arrays(*columns), **options)
    return fit.band(), fit.band(deriv=1)


@cache
def peer_seconds(peer, n, segments):
    """A time, or why there is none. FASTIV_PEERS may name another Python that has the peers."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "data.npy"), sample(n) if n else engel()[1])
        command = [
            os.environ.get("FASTIV_PEERS", sys.executable),
            Path(__file__).with_name("peer.py"),
            peer,
            file,
            str(segments),
        ]
        try:
            ended = subprocess.run(command, capture_output=True, text=True, timeout=TIME_CAP)
        except subprocess.TimeoutExpired:
            return f"over {TIME_CAP} s"
    if ended.returncode:
        return (
            "over 8 GB"
            if "MemoryError" in ended.stderr
            else ended.stderr.strip().rpartition("\n")[2][:60]
        )
    return float(ended.stdout.split()[-1])


def against_peer(job, ours, peer, n, segments=0, target=None):
    theirs, best = peer_seconds(peer, n, segments), seconds(ours, 100)
    if isinstance(theirs, str):
        line(job, peer, show(best), theirs, "", "")
    else:
        faster(job, peer, (best, theirs), target)


def against_sum(job, ours, columns, target):
    times = in_turns(ours, lambda: [column.sum() for column in columns], 15)
    within(job, "NumPy's sum of the three columns", times, target)


def peers():
    for n, target in ((0, 250), (10_000, 300), (100_000, 300)):
        label, columns = (f"n = {n:,}", sample(n)) if n else engel()
        for peer in ("pynpiv", "moderndid"):
            against_peer(f"smooth_iv, {label}", partial(main_job, columns), peer, n, target=target)


def large():
    columns = sample(10**7)
    against_sum("smooth_iv, n = 10 million", partial(main_job, columns), columns, 8)
    memory("smooth_iv, n = 10 million", partial(main_job, columns), 100)


def borrowing():
    for label, columns in (engel(), ("n = 10 million", sample(10**7))):
        jobs = (partial(main_job, columns, confounding=own) for own in ("generic", "any"))
        times = in_turns(*jobs, 9 if "million" in label else 200)
        within(f"smooth_iv, {label}", 'confounding="any"', times, 1.5)


def scaling_plot(path="docs/images/speed.png"):
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    sizes = [10**3, 10**4, 10**5, 10**6, 10**7]
    ax.loglog(
        sizes, [seconds(partial(main_job, sample(n)), 7) for n in sizes], "o-", label="smooth_iv"
    )
    for peer in ("pynpiv", "moderndid"):
        times = {n: peer_seconds(peer, n, 0) for n in sizes[:3]}
        ended = {n: time for n, time in times.items() if isinstance(time, float)}
        stop = "".join(f" ({time} at {n:,})" for n, time in times.items() if n not in ended)
        ax.loglog(list(ended), list(ended.values()), "o-", label=peer + stop)
    ax.set(xlabel="rows", ylabel="seconds", title="A curve and its derivative, with uniform bands")
    ax.legend(frameon=False)
    ax.figure.savefig(path, dpi=110)
