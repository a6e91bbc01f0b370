"""The driver's peak and the time at 10⁶ and 10⁷ locations, with T = 32, on two workers of 1 GiB."""

from collections.abc import Iterator

from benchmarks.bench import Bench, Row
from benchmarks.memory import on_small_workers
from benchmarks.stores import noise


def run(bench: Bench) -> Iterator[Row]:
    shapes = [(10, 10)] if bench.tiny else [(1000, 1000), (2500, 4000)]
    for model in ("stationary", "generalized", "transport")[: 1 if bench.tiny else 3]:
        for rows, columns in shapes:
            options = ("-w", "rook", "--model", model, "-o", bench.output())
            case = f"{model}, p={rows * columns:,}"
            yield on_small_workers(case, "fit", noise(bench, rows, columns, 32), *options)
