"""How often `diagnose` raises each alarm and recommends each model: p = 100, T = 500, 200 draws."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.draws import draw, repeated

MODELS = ("stationary", "generalized", "classic")
#: A planted condition, and the check that should respond to it.
PLANTS = {
    "random walks everywhere": "stationary",
    "random walks at a fifth of the locations": "stationary",
    "one λ1 everywhere": "lambda1_varies",
    "λ0 = 0.99 everywhere": "invertible",
    "MA(1) errors (0.6) at a tenth of the locations": "serial",
    "t(4) errors": "tails",
    "t(1.5) errors at a tenth of the locations": "tails",
    "an empty row of W": "weights",
}
ALARMS = ("stationary", "lambda1_varies", "invertible", "serial", "tails", "restriction")


def planted(plant: str, seed: int, steps: int = 500) -> tuple[np.ndarray, np.ndarray]:
    """A stationary panel with a common shock, on a torus of odd sides, whose W has full rank."""
    rng, cells = np.random.default_rng(seed), np.arange(99).reshape(9, 11)
    weights = np.zeros((99, 99))
    for shift, axis in (1, 0), (-1, 0), (1, 1), (-1, 1):
        weights[cells.ravel(), np.roll(cells, shift, axis).ravel()] = 0.25
    lambda0, lambda1 = rng.uniform(-0.7, 0.7, (2, 99))
    errors = rng.standard_normal((99, steps + 100)) - 0.7 * rng.standard_normal(steps + 100)
    some = slice(None, None, 5 if "fifth" in plant else 10 if "tenth" in plant else 1)
    if plant.startswith("random walks"):
        lambda1[some] = 1
    elif plant.startswith("one λ1"):
        lambda1[:] = 0.4
    elif plant.startswith("λ0"):
        lambda0[:] = 0.99
    elif plant.startswith("MA"):
        errors[some] = lfilter([1, 0.6], [1], errors[some])
    elif plant.startswith("t("):
        errors[some] = rng.standard_t(float(plant[2:].split(")")[0]), errors[some].shape)
    elif plant.startswith("an empty"):
        weights[7] = 0
    z = np.array([lfilter([1], [1, -a], e) for a, e in zip(lambda1, errors, strict=True)])
    return np.linalg.solve(np.eye(99) - lambda0[:, None] * weights, z[:, 100:]).T, weights


def alarms(plant: str, seed: int) -> list[bool]:
    """Each check's alarm, and last whether a unit root was rejected anywhere."""
    panel, weights = planted(plant, seed)
    checks = sdpd.diagnose(sdpd.fit(panel, weights), panel).checks
    found = [checks[name].verdict == "problem" for name in ALARMS]
    return [*found, checks["weights"].verdict != "ok", checks["stationary"].facts["doubtful"] < 99]


def choice(model: str, design: str, seed: int) -> list[bool]:
    truth = draw(design, 100, 500, seed, model=model)
    found = sdpd.diagnose(sdpd.fit(truth, truth), truth)
    checks = found.checks
    tests = (
        checks["same_coefficients"].facts["rejected"],
        checks["restriction"].verdict == "problem",
    )
    return [*tests, *(found.model == name for name in MODELS)]


def run(bench: Bench) -> Iterator[Row]:
    clean, *found = repeated(bench, [partial(alarms, plant) for plant in ("none", *PLANTS)], 200)
    names = [*ALARMS, "weights"]
    for name, share in zip(names, clean.mean(axis=0), strict=False):
        yield {"panel": "nothing planted", "check": name, "alarms": share}
    for (plant, name), shares in zip(PLANTS.items(), found, strict=True):
        yield {"panel": plant, "check": name, "alarms": shares[:, names.index(name)].mean()}
    yield {
        "panel": "random walks everywhere",
        "check": "any unit root rejected",
        "alarms": found[0][:, -1].mean(),
    }

    cases = [
        (m, d) for m in MODELS for d in (("W2",) if bench.tiny else ("W1", "W2", "W3", "rook"))
    ]
    columns = ("sameness rejected", "restriction rejected", *MODELS)
    for case, shares in zip(
        cases, repeated(bench, [partial(choice, *c) for c in cases], 200), strict=True
    ):
        yield {"truth": case[0], "W": case[1]} | dict(
            zip(columns, shares.mean(axis=0), strict=True)
        )
