import pickle

import numpy as np

import fastiv as fi
from fastiv.formulas.reading import read_sample
from fastiv.rows.blocks import Memory


def total(block):
    return block.weigh(block["x"]).sum()


def test_sums_of_related_samples_share_a_pass_and_keep_their_own_steps(monkeypatch):
    y, x, w = np.random.default_rng(0).normal(size=(3, 1000))
    sample, reads, steps = read_sample(fi.Arrays(y, x, w), None), [], []
    reduce = Memory.reduce
    monkeypatch.setattr(Memory, "reduce", lambda *given: reads.append(1) or reduce(*given))
    positive = sample.mapped(lambda block: steps.append(1) or block.take(block["w"] > 0))
    weighted = positive.reweighed(lambda block: block["y"]).reduce_later(total)
    empty = positive.mapped(lambda block: block.take(slice(0))).reduce_later(total)
    assert pickle.loads(pickle.dumps(sample)).reduce(len) == 1000  # a copy takes none along
    assert np.isclose(positive.reduce(total), x[w > 0].sum())
    assert np.isclose(weighted(), (x * y)[w > 0].sum()) and empty() is None
    assert len(reads) == 2 and len(steps) == 1
