"""The files that tell each task which locations it has, and where its values and neighbours are."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.blocks import missing_codes
from sdpd_dask.engine.planner import Plan
from sdpd_dask.engine.scratch import Record, save
from sdpd_dask.engine.tiling import Exchange, Tiling
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.panel import Panel


def write_time(folder: Place, panel: Panel, seasons: Seasons, plan: Plan, dtype: np.dtype) -> None:
    """What all tiles have in common."""
    variables = [panel, *panel.covariates]
    record = {
        "slots": (panel.stored_time or panel.time).slots,
        "steps": panel.time.steps,
        "slabs": plan.grid[0],
        "keeps": plan.keeps,
        "tiles": len(plan.tiling),
        "season": seasons.of_step,
        "seasons": seasons.number,
        "detrend": seasons.detrend,
        "terms": np.array(panel.terms, int).reshape(-1, 3),
        "transforms": [variable.transform or "" for variable in variables],
    }
    for k, variable in enumerate(variables):
        record[f"missing-{k}"] = missing_codes(variable.missing_values, dtype)
    save(folder / "time", {key: np.asarray(value) for key, value in record.items()})


def write_tiles(folder: Place, plan: Plan) -> None:
    tiling, tiles = plan.tiling, range(len(plan.tiling))
    pieces = [np.empty((0, 3), np.int64)] * len(tiling)
    if plan.staged:
        boxes = Tiling.of_boxes(plan.grid[1:])
        route = Exchange.of(boxes, [boxes.positions[tiling[k]] for k in tiles])
        pieces = route.received
        at_once(
            lambda k: save(folder / f"box-{k}", {"sent": route.sent[k], "runs": route.runs[k]}),
            range(len(boxes)),
        )
    near, far = plan.exchange, Exchange.of(tiling, plan.surroundings)

    def routes(exchange: Exchange, k: int) -> Record:
        return {
            "sent": exchange.sent[k],
            "runs": exchange.runs[k],
            "received": exchange.received[k],
        }

    def write(k: int) -> None:
        record = {
            "locations": tiling[k],
            "first": np.array(tiling.offsets[k], np.int32),
            "halo": plan.halos[k],
            "neighbours": tiling.order[plan.halos[k]],
            "pieces": pieces[k],
        }
        save(folder / f"tile-{k}", record | routes(near, k))
        if plan.needs.far_bytes:
            save(folder / f"far-{k}", {"halo": plan.surroundings[k]} | routes(far, k))

    at_once(write, tiles)


def write_weights(folder: Place, plan: Plan, matrix: csr_array) -> None:
    tiling = plan.tiling

    def write(k: int) -> None:
        rows = matrix[tiling[k]]
        positions = tiling.positions[rows.indices]
        save(folder / str(k), {"starts": rows.indptr, "positions": positions, "values": rows.data})
        if plan.needs.reach:
            among = np.r_[tiling[k], tiling.order[plan.surroundings[k]]]
            save(folder / f"far-{k}", _links_among(matrix, among))

    at_once(write, range(len(tiling)))


def _links_among(matrix: csr_array, locations: np.ndarray) -> Record:
    """Each row keeps its links' order, so that sums over them do not depend on the tiling."""
    rows, order = matrix[locations], np.argsort(locations)
    columns = order[np.searchsorted(locations, rows.indices, sorter=order).clip(max=len(order) - 1)]
    inside = locations[columns] == rows.indices
    starts = np.r_[0, np.cumsum(inside)][rows.indptr]
    return {"starts": starts, "columns": columns[inside], "values": rows.data[inside]}


def at_once(write: Callable[[int], None], numbers: range) -> None:
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, numbers))
