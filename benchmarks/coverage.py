"""How often 95% intervals hold the truth, over 100 draws with cross-correlated errors."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.draws import covered, draw, repeated

CASES = [
    *((design, 100, 500, "stationary", None) for design in ("W1", "W2", "W3", "rook")),
    *(
        (design, p, steps, "generalized", equations)
        for equations in ("all", "local")
        for design, p, steps in [
            ("W2", 100, 500),
            ("rook", 100, 500),
            ("rook", 400, 500),
            ("rook", 100, 4000),
        ]
    ),
    ("rook", 100, 500, "classic", None),
]


def study(design: str, p: int, steps: int, model: str, equations: Any, seed: int) -> list[float]:
    truth = draw(design, p, steps, seed, model=model)
    result = sdpd.fit(truth, truth, model=model, equations=equations)
    return [
        covered(result, truth, name) for name in ("lambda0", "lambda1", "lambda2") if name in result
    ]


def run(bench: Bench) -> Iterator[Row]:
    cases = CASES[::4] if bench.tiny else CASES
    found = repeated(bench, [partial(study, *case) for case in cases], 100)
    for (design, p, steps, model, equations), shares in zip(cases, found, strict=True):
        row = {"model": model, "equations": equations, "W": design, "p": p, "T": steps}
        yield row | {f"λ{j}": share for j, share in enumerate(shares.mean(axis=0))}
