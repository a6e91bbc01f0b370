"""10⁸ locations with T = 16, on two workers of 1 GiB. It needs 30 GB of disk."""

from collections.abc import Iterator

from benchmarks.bench import Bench, Row
from benchmarks.memory import on_small_workers
from benchmarks.stores import noise


def run(bench: Bench) -> Iterator[Row]:
    side = 10 if bench.tiny else 10_000
    options = ("-w", "rook", "-o", bench.output())
    yield on_small_workers(f"p={side**2:,}", "fit", noise(bench, side, side, 16), *options)
