"""python -m bench.studies [NAME ...] [--share 0.1]: print each study as a Markdown table."""

import argparse

from . import (
    absorbed,
    bands,
    bias,
    clusters,
    constants,
    durations,
    econml_sieve,
    effects,
    hard,
    held_out,
    kernels,
    many_instruments,
    mendelian,
    models,
    oliva,
    other_data,
    paper_figures,
    published,
    random_problems,
    rivals,
    shapes,
    specification,
    treatment,
    trials,
)
from .running import Runner

STUDIES = {
    "random": random_problems.coverage,
    "real-curves": random_problems.real_curves,
    "effects": effects.coverage,
    "equality": effects.equality,
    "curves": trials.curves,
    "contrasts": trials.contrasts,
    "settings": trials.settings,
    "real": trials.real,
    "held-out": held_out.curves,
    "other-data": other_data.coverage,
    "constants": constants.sensitivity,
    "rivals": rivals.errors,
    "newer-rivals": rivals.newer_rivals,
    "econml": econml_sieve.comparison,
    "mendelian": mendelian.coverage,
    "hard": hard.crossed,
    "hard-size": hard.sizes,
    "scales": hard.scales,
    "panels": clusters.panels,
    "absorbed-tests": absorbed.size,
    "absorbed-control": absorbed.control_function,
    "weak": clusters.flags,
    "few-clusters": clusters.few_clusters,
    "cluster-instruments": clusters.cluster_instruments,
    "judges": many_instruments.judges,
    "judge-curves": many_instruments.curves,
    "wild": many_instruments.wild,
    "treatment": treatment.random_models,
    "treatment-designs": treatment.designs,
    "bands": bands.sieve,
    "oliva": oliva.tables,
    "oliva-lines": oliva.straight_lines,
    "oliva-defaults": oliva.defaults,
    "oliva-small": oliva.small_samples,
    "oliva-large": oliva.large_sample,
    "bias": bias.hard_designs,
    "functional": bias.functional,
    "kernel": kernels.accuracy,
    "confounding": kernels.confounding,
    "partially-linear": kernels.partially_linear,
    "partially-linear-ols": kernels.least_squares,
    "size": specification.size,
    "power": specification.power,
    "shapes": shapes.rejections,
    "consistency": models.consistency,
    "durations": durations.accuracy,
    "changing": durations.changing,
    "published": published.figures,
    "pictures": paper_figures.draw,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(STUDIES)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the full replications")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--plot", metavar="FOLDER", help="where the study pictures draws")
    arguments = parser.parse_args()
    with Runner(arguments.share, arguments.processes, arguments.plot) as run:
        for name in arguments.names or STUDIES:
            print(f"\n## {name}\n", flush=True)
            STUDIES[name](run)
