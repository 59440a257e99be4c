"""sieve_iv against the peers and against hand-written sparse and dense fits, and its bootstrap."""

from functools import partial

import numpy as np
import pandas as pd

import fastiv as fi

from . import baselines
from .main_job import FOUR, against_peer, against_sum, engel, main_job, sample
from .timing import faster, in_turns, memory, within


def sizes():
    label, columns = engel()
    chosen = partial(main_job, estimator=fi.sieve_iv)
    against_peer(f"Size from the data, {label}", partial(chosen, columns), "pynpiv", 0, target=100)
    given, columns = partial(chosen, basis=FOUR), sample(100_000)
    for peer, target in (("pynpiv", 200), ("linearmodels", None)):
        job = "4 × 16 segments, n = 100,000"
        against_peer(job, partial(given, columns), peer, 100_000, 4, target)
    columns = sample(10**7)
    against_sum("4 × 16 segments, n = 10 million", partial(given, columns), columns, 8)
    against_sum("Size from the data, n = 10 million", partial(chosen, columns), columns, 25)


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


def pairs():
    y, x, w = sample(100_000)
    ours = partial(
        fi.sieve_iv, fi.Arrays(y, x, w), basis=FOUR, instrument_basis=FOUR, bootstrap="pairs"
    )
    bases = [baselines.design(values, 3, 4).toarray() for values in (x, w)]
    times = in_turns(ours, lambda: list(baselines.pairs_loop(y, *bases, 999)), 5)
    faster("Seven functions a side, n = 100,000", "a NumPy loop", times, 25)
    multiplier = partial(fi.sieve_iv, fi.Arrays(*sample(10**6)), rng=0)
    ours, job = partial(multiplier, bootstrap="pairs"), "Size from the data, n = 1 million"
    within(job, "the multiplier bootstrap", in_turns(ours, multiplier, 3, 10))
    memory(job, ours, 300)
