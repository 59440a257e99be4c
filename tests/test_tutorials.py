"""The sentence that ends each tutorial has the figures that its code gives."""

import re

import pytest

from bench.pages import ROOT, run_page


def with_interval(result, scale=1):
    return [scale * result.estimate, *sorted(scale * limit for limit in result.conf_int())]


def curve(poor, rich, flattening, **_):
    falls = [*with_interval(poor, -100), *with_interval(rich, -100)]
    return [*falls, *with_interval(rich - poor, 100), *with_interval(flattening, 100)]


def groups(floor, **_):
    return [*with_interval(floor["weak"]), *with_interval(floor["strong"]), floor.equality.pvalue]


def treatment(fit, effects, **_):
    late, ate = effects.loc[["LATE", "ATE"], ["estimate", "lower", "upper"]].to_numpy()
    assert round(100 * fit.effects.outside_support["ATE"]) == 58
    return [*late, *ate, fit.flatness.pvalue]


def mendelian(above, below, no_effect, **_):
    return [*with_interval(above), *with_interval(below), no_effect.pvalue]


@pytest.mark.parametrize("figures", [curve, groups, treatment, mendelian])
def test_the_printed_sentence(figures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / "docs" / "tutorials" / f"{figures.__name__}.md", {}
    run_page(page, names=names)
    sentence = " ".join(re.findall(r"^> (.*)", page.read_text("utf-8"), re.MULTILINE))
    printed = re.findall(r"-?\d+\.\d+", sentence.replace("−", "-"))
    for text, figure in zip(printed, figures(**names), strict=True):
        assert text == f"{figure:.{len(text.partition('.')[2])}f}"
