"""Run dcmodel beside its peers, and print Markdown tables. docs/performance.md has the method."""

import argparse
import warnings
from pathlib import Path

import choices
import fields
from threadpoolctl import threadpool_limits

import control
import derivatives
import nonlinear
import proving
import searching
import size
import specialists
import speed
import sweeps

SUITES = {
    "plain-loop": speed.plain_loop,
    "dccp": speed.dccp,
    "numpy": speed.by_hand,
    "skglm": speed.skglm,
    "specialists": specialists.specialists,
    "fields": fields.fields,
    "sweeps": sweeps.sweeps,
    "solvers": speed.solvers,
    "parts": choices.parts,
    "edits": choices.edits,
    "large": size.large,
    "minlplib": nonlinear.minlplib,
    "minlplib-medium": nonlinear.minlplib_medium,
    "pendulum": nonlinear.pendulum,
    "control": control.beside_ipopt,
    "matrix-inequalities": control.matrix_inequalities,
    "derivatives": derivatives.backward,
    "search-minlplib": nonlinear.minlplib_search,
    "search-paper": searching.paper,
    "search-boxqp": searching.box_qps,
    "search-clustering": searching.clustering,
    "search-parallel": searching.parallel,
    "prove-minlplib": proving.minlplib,
    "prove-boxqp": proving.box_qps,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="the folder that holds boxqp/, minlplib/ and tsplib/"
    )
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--repeats", type=int, default=5, help="the number of seeds")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="cvxpy|dccp|skglm")
    with threadpool_limits(1):
        for name in options.only:
            SUITES[name](options.data, options.repeats)


if __name__ == "__main__":
    main()
