"""smooth_iv against sieve_iv with its size from the data, each with a uniform band."""

from functools import partial

import fastiv as fi

from .main_job import engel, sample
from .other_jobs import memory
from .timing import in_turns, within


def with_band(function, columns):
    return function(fi.Arrays(*columns)).band()


def smooth():
    large = sample(10**7)
    for (label, columns), rounds, target in (
        (engel(), 100, 1),
        (("n = 10 million", large), 9, 1.5),
    ):
        jobs = (partial(with_band, function, columns) for function in (fi.smooth_iv, fi.sieve_iv))
        within(f"smooth_iv, {label}", "sieve_iv", in_turns(*jobs, rounds), target)
    memory("smooth_iv, n = 10 million", partial(with_band, fi.smooth_iv, large), 100)
