"""python -m bench [NAME ...]: time fastiv beside its alternatives, and print a Markdown table."""

import argparse

from . import input_jobs, main_job, other_jobs, panel_jobs, smooth_job
from .timing import header

JOBS = {
    "smooth": smooth_job.smooth,
    "peers": main_job.peers,
    "large": main_job.large,
    "cases": main_job.real_cases,
    "models": panel_jobs.models,
    "panels": panel_jobs.panels,
    "text": input_jobs.text_files,
    "cells": input_jobs.crossed_categories,
    "pairs": other_jobs.pairs,
    "oliva": other_jobs.oliva,
    "kernels": other_jobs.kernels,
    "tests": other_jobs.tests,
    "bounds": other_jobs.bounds,
    "quantile": other_jobs.quantile,
    "parquet": other_jobs.parquet,
    "import": other_jobs.importing,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(JOBS)}")
    parser.add_argument("--plot", metavar="FILE", help="also draw time against n")
    arguments = parser.parse_args()
    header()
    for name in arguments.names or JOBS:
        JOBS[name]()
    if arguments.plot:
        main_job.scaling_plot(arguments.plot)
