"""The kernels built for any processor, against those built for AVX2."""

import json
from functools import partial

import fastiv as fi
import fastiv_ext

from .main_job import main_job, sample
from .panel_jobs import PANEL, model_cases, panel, with_band
from .timing import line, python, seconds, within

# A module that is None in sys.modules cannot be found.
WITHOUT_AVX2 = "import sys; sys.modules['fastiv_ext.avx2'] = None; "
REPORT = "from bench.portable_jobs import report; report()"


def report():
    models, million = model_cases(10**6), fi.Arrays(*sample(10**6))
    jobs = {"smooth_iv, n = 10 million": partial(main_job, sample(10**7))}
    for name in ("ten controls and clusters", "two instruments"):
        jobs[f"smooth_iv, {name}, n = 1 million"] = partial(with_band, models[name][0])
    effects = partial(with_band, PANEL, panel(10**6, 50_000), cluster="unit")
    jobs["smooth_iv, fixed effects, n = 1 million"] = effects
    for name in ("sieve_iv", "kernel_iv"):
        jobs[f"{name}, n = 1 million"] = partial(getattr(fi, name), million, rng=0)
    times = {name: seconds(job, 7) for name, job in jobs.items()}
    print(json.dumps([fastiv_ext.kernels.__name__, times]))


def portable():
    if fastiv_ext.kernels.__name__ != "fastiv_ext.avx2":
        return line("Skipped: this processor runs only the portable build.")
    plain, vector = (json.loads(python(start + REPORT)) for start in (WITHOUT_AVX2, ""))
    assert (plain[0], vector[0]) == ("fastiv_ext.baseline", "fastiv_ext.avx2")
    for name in plain[1]:
        within(name, "the AVX2 build", (plain[1][name], vector[1][name]), 2)
