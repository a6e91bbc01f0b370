"""How often 95% intervals hold the truth, over 100 draws."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.draws import covered, draw, repeated

_GENERALIZED = [
    ("rook", 100, 500, "independent"),
    ("rook", 400, 500, "independent"),
    ("rook", 100, 4000, "independent"),
    ("W2", 100, 500, "correlated"),
    ("rook", 100, 500, "correlated"),
    ("rook", 400, 500, "correlated"),
    ("rook", 100, 4000, "correlated"),
]
CASES = [
    *(
        ("stationary", None, design, 100, 500, "correlated")
        for design in ("W1", "W2", "W3", "rook")
    ),
    *(("generalized", equations, *case) for equations in ("all", "local") for case in _GENERALIZED),
    ("classic", None, "rook", 100, 500, "independent"),
]


def study(
    model: str, equations: Any, design: str, p: int, steps: int, errors: str, seed: int
) -> list[float]:
    truth = draw(design, p, steps, seed, model=model, errors=errors)
    result = sdpd.fit(truth, truth, model=model, equations=equations)
    return [
        covered(result, truth, name) for name in ("lambda0", "lambda1", "lambda2") if name in result
    ]


def run(bench: Bench) -> Iterator[Row]:
    cases = CASES[::9] if bench.tiny else CASES
    found = repeated(bench, [partial(study, *case) for case in cases], 100)
    for case, shares in zip(cases, found, strict=True):
        row = dict(zip(("model", "equations", "W", "p", "T", "errors"), case, strict=True))
        yield row | {f"λ{j}": share for j, share in enumerate(shares.mean(axis=0))}
