"""sieve_iv against the peers, NumPy's own sum, and hand-written sparse and dense fits."""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import fastiv as fi

from . import baselines
from .timing import faster, in_turns, line, seconds, show, within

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


def main_job(columns, segments=0):
    fit = fi.sieve_iv(fi.Arrays(*columns), basis=fi.BSpline(segments=segments or None))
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


def peers():
    for n, segments, target in (
        (0, 0, 100),
        (10_000, 0, 300),
        (100_000, 0, 300),
        (100_000, 4, 200),
    ):
        label, columns = (f"n = {n:,}", sample(n)) if n else engel()
        job = f"{'4 × 16 segments' if segments else 'Size from the data'}, {label}"
        for peer in ["pynpiv", "moderndid"] + ["linearmodels"] * bool(segments):
            theirs, ours = (
                peer_seconds(peer, n, segments),
                seconds(partial(main_job, columns, segments), 30),
            )
            if isinstance(theirs, str):
                line(job, peer, show(ours), theirs, "", "")
            elif peer == "linearmodels":
                line(
                    job,
                    "linearmodels, no band",
                    show(ours),
                    show(theirs),
                    f"{theirs / ours:,.1f}× as fast",
                    "",
                )
            else:
                faster(job, peer, (ours, theirs), target)


def large():
    columns = sample(10**7)
    for segments, label, target in ((4, "4 × 16 segments", 8), (0, "Size from the data", 25)):
        times = in_turns(
            partial(main_job, columns, segments), lambda: [column.sum() for column in columns], 15
        )
        within(f"{label}, n = 10 million", "NumPy's sum of the three columns", times, target)


def real_cases(n=1_000_000):
    (y, x, w), (_, x2, w2), rng = sample(n), sample(n, 1), np.random.default_rng(0)
    controls, weights, codes, cluster = (
        rng.normal(size=(n, 10)),
        rng.random(n),
        rng.integers(50, size=n),
        rng.integers(10_000, size=n),
    )
    frame = pd.DataFrame({"y": y, "x": x, "w": w, "kind": pd.Categorical(codes)})
    cases = {
        "No extras": (fi.Arrays(y, x, w), FOUR, {}),
        "Ten controls": (fi.Arrays(y, x, w, controls), FOUR, {"controls": controls}),
        "A 50-level categorical": ("y ~ kind + [x ~ w]", FOUR, {"codes": codes}),
        "Weights": (fi.Arrays(y, x, w, weights=weights), FOUR, {"weights": weights}),
        "10,000 clusters": (fi.Arrays(y, x, w, cluster=cluster), FOUR, {"cluster": cluster}),
        "Quantile knots": (fi.Arrays(y, x, w), fi.BSpline(3, 4, "quantile"), {"quantile": True}),
        "A formula on a pandas frame": ("y ~ [x ~ w]", FOUR, {}),
        "Two regressors, 2 × 8 segments": (
            fi.Arrays(y, np.c_[x, x2], np.c_[w, w2]),
            fi.BSpline(3, 2),
            {"xs": [x, x2], "ws": [w, w2], "segments": 2},
        ),
    }
    for name, (model, basis, options) in cases.items():
        ours = partial(fi.sieve_iv, model, frame if isinstance(model, str) else None, basis=basis)
        found = {
            kind: in_turns(
                ours,
                partial(
                    baselines.sieve,
                    y,
                    **{"xs": [x], "ws": [w], **options},
                    dense=kind == "dense NumPy",
                ),
                budget=2,
            )
            for kind in ("scipy.sparse", "dense NumPy")
        }
        best = min(found, key=lambda kind: found[kind][1])
        faster(
            f"{name}, n = 1 million",
            best,
            (min(times[0] for times in found.values()), found[best][1]),
            10,
        )


def scaling_plot(path="docs/images/speed.png"):
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    sizes = [10**3, 10**4, 10**5, 10**6, 10**7]
    ax.loglog(
        sizes, [seconds(partial(main_job, sample(n)), 7) for n in sizes], "o-", label="fastiv"
    )
    for peer in ("pynpiv", "moderndid"):
        times = {n: peer_seconds(peer, n, 0) for n in sizes[:3]}
        ended = {n: time for n, time in times.items() if isinstance(time, float)}
        stop = "".join(f" ({time} at {n:,})" for n, time in times.items() if n not in ended)
        ax.loglog(list(ended), list(ended.values()), "o-", label=peer + stop)
    ax.set(xlabel="rows", ylabel="seconds", title="Size from the data, with two uniform bands")
    ax.legend(frameon=False)
    ax.figure.savefig(path, dpi=110)
