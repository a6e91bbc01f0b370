"""Run benchmark suites, print their tables, and write the figures as JSON."""

import json
import os
import platform
from importlib import import_module
from itertools import groupby
from pathlib import Path

import click
import psutil

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row

SUITES = (
    "speed",
    "shapes",
    "scale",
    "largest",
    "overheads",
    "memory",
    "models",
    "traces",
    "classic",
    "coverage",
    "intervals",
    "drift",
    "speeds",
    "shocks",
    "real_fields",
    "regions",
    "likelihood",
    "diagnostics",
    "efficient",
    "forecasts",
    "forecast_speed",
    "gaps",
    "filling",
    "filling_scale",
    "windows",
    "pictures",
    "faults",
)


def markdown(rows: list[Row]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return "" if value is None else str(value)

    names = list({name: None for row in rows for name in row})
    lines = [names, ["---"] * len(names), *([cell(row.get(n)) for n in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


@click.command(help=__doc__)
@click.argument("suites", nargs=-1, type=click.Choice(SUITES))
@click.option("--folder", default="out/benchmarks", help="For the panels (50 GB) and the JSON.")
@click.option("--tiny", is_flag=True, help="Shrink every case, to see that it runs.")
@click.option("--data", type=Path, envvar="SDPD_TEST_DATA", help="The folder of real data sets.")
def main(suites: tuple[str, ...], folder: str, tiny: bool, data: Path | None) -> None:
    bench = Bench(Path(folder).absolute(), tiny, repeats=1 if tiny else 3, data=data)
    bench.folder.mkdir(parents=True, exist_ok=True)
    machine = {
        "platform": platform.platform(),
        "cores": os.cpu_count(),
        "memory_GiB": round(psutil.virtual_memory().total / 2**30),
        "sdpd_dask": sdpd.__version__,
    }
    for name in suites or SUITES:
        suite = import_module(f"benchmarks.{name}")
        rows = list(suite.run(bench))
        tables = (markdown(list(group)) for _, group in groupby(rows, lambda row: next(iter(row))))
        print(f"{name}: {suite.__doc__}", *tables, "", sep="\n\n", flush=True)
        (bench.folder / f"{name}.json").write_text(json.dumps({"machine": machine, "rows": rows}))


if __name__ == "__main__":
    main()
