"""Sorting a location's links into four sides, by the directions in which its neighbours lie.

The transport model has a coefficient for each side, from which it finds the drift.

A link at the angle θ to the first axis gives cos²θ of its weight to the side that it points to
along that axis, and sin²θ to the one along the other. On a rook grid each link is then one side.
Without positions there is a single side, which holds all links.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.grid import cell_positions
from sdpd_dask.weights.matrix import link_rows
from sdpd_dask.weights.sphere import EARTH_RADIUS_KM, unit_vectors


class Frame(NamedTuple):
    """What the columns of a panel's positions mean: first any x and y, then any lon and lat."""

    #: Whether there are an x and a y: a grid's cells counted along its axes, or plane coordinates.
    planar: bool
    spherical: bool
    #: The number of cells after which x, and y, wrap around; zero if they do not.
    periods: tuple[int, int] = (0, 0)

    @property
    def side_names(self) -> list[str]:
        if self.planar:
            return ["lower x", "higher x", "lower y", "higher y"]
        return ["west", "east", "south", "north"] if self.spherical else ["all"]


def positions_of(space: Space) -> tuple[Frame, np.ndarray]:
    points, columns, periods = space.points(), [], (0, 0)
    spherical = points is not None and points.spherical
    if len(space.dims) == 2:
        (y, y_period), (x, x_period) = (cell_positions(space, axis) for axis in (0, 1))
        columns, periods = [np.tile(x, len(y)), np.repeat(y, len(x))], (x_period, y_period)
    if points is not None and (spherical or not columns):
        columns += [points.x, points.y]
    frame = Frame(len(columns) > 2 * spherical, spherical, periods)
    return frame, np.array(columns, float).reshape(len(columns), space.size).T


class AxisPositions(NamedTuple):
    """The positions on a regular grid, each of which is its row's part plus its column's."""

    of_rows: np.ndarray
    of_columns: np.ndarray

    @classmethod
    def of(cls, space: Space) -> "tuple[Frame, AxisPositions] | None":
        """As `positions_of`, with no array of the grid's size. None for other locations."""
        if len(space.dims) != 2 or any(v.ndim > 1 for v in space.located):
            return None
        parts, periods = [], []
        for axis in (0, 1):
            cells, period = cell_positions(space, axis)
            line = replace(
                space,
                shape=(len(cells), 1)[:: 1 - 2 * axis],
                coords=space.coords.isel({space.dims[1 - axis]: [0]}, missing_dims="ignore"),
            ).points()
            angles = [line.x, line.y] if line is not None and line.spherical else []
            parts.append(np.array([cells * axis, cells * (1 - axis), *angles], float).T)
            periods.append(period)
        of_rows, of_columns = parts
        by_column = (of_columns[:, 2:] != of_columns[0, 2:]).any(axis=0)
        of_rows[:, 2:][:, by_column] = of_columns[:, 2:][:, ~by_column] = 0
        return Frame(True, of_rows.shape[1] > 2, (periods[1], periods[0])), cls(*parts)

    def at(self, locations: np.ndarray) -> np.ndarray:
        rows, columns = np.divmod(locations, len(self.of_columns))
        return self.of_rows[rows] + self.of_columns[columns]


class Sides:
    def __init__(
        self, weights: csr_array, frame: Frame, positions: np.ndarray, adjacent: bool = False
    ) -> None:
        """`weights` may be some rows of W, if those locations come first among its columns.

        With `adjacent`, a side of a location on a lattice is just the next cell along its axis. A
        mean of diagonal or further cells is smoother than the field, and would overstate its speed.
        """
        self.weights, self.frame, self.positions = weights, frame, positions
        self.rows, self.count = link_rows(weights), len(frame.side_names)
        shares = np.abs(weights.data)[None]
        if self.count > 1:
            x, y = offsets = self._in_plane() if frame.planar else self._on_globe()
            squares, ahead = np.square(offsets), np.array([x < 0, x > 0, y < 0, y > 0])
            length = squares.sum(axis=0)
            # A link of no known direction belongs to all sides alike.
            parts = np.repeat(squares, 2, axis=0) * ahead / np.where(length > 0, length, 1)
            shares = shares * np.where(length > 0, np.where(parts > 1e-6, parts, 0), 0.25)
            shares = self._adjacent_only(shares, length) if adjacent else shares
        totals = self._by_row(shares)
        #: (sides, locations): whether a location has any neighbour on that side.
        self.present = totals > 0
        #: (sides, links): each link's weight in the mean of its side.
        self.shares = shares / np.where(self.present, totals, 1)[:, self.rows]

    def _adjacent_only(self, shares: np.ndarray, length: np.ndarray) -> np.ndarray:
        """A location is on a lattice if two of its sides have a link exactly along their axis."""
        places = self.positions[:, :2]
        is_axial = (places[self.weights.indices] == places[self.rows]).sum(axis=1) == 1
        distances = np.where(is_axial & (shares >= shares.sum(axis=0) / 2), length, np.inf)
        nearest = np.full((self.count, self.weights.shape[0]), np.inf)
        for least, of_side in zip(nearest, distances, strict=True):
            np.minimum.at(least, self.rows, of_side)
        on_lattice = (np.isfinite(nearest).sum(axis=0) >= 2)[self.rows]
        is_next = np.isfinite(distances) & (distances == nearest[:, self.rows])
        return np.where(on_lattice, is_next, shares)

    def differences(self, factors: np.ndarray | float = 1.0) -> csr_array:
        """Row K·i + k gives the mean on location i's side k, less the location's own value.

        Each link's neighbour is first multiplied by its entry of `factors`.
        """
        side, link, order, columns, starts = self._layout
        own = -np.ones(len(order) - len(link))
        values = np.r_[(self.shares * factors)[side, link], own][order]
        return csr_array((values, columns, starts), (self.present.size, self.weights.shape[1]))

    @cached_property
    def _layout(self) -> tuple[np.ndarray, ...]:
        """Of `differences`: the sides and links of its entries, their order, and CSR indices."""
        side, link = np.nonzero(self.shares)
        own_side, own = np.nonzero(self.present)
        rows = np.r_[self.count * self.rows[link].astype(int) + side, self.count * own + own_side]
        order = np.argsort(rows, kind="stable")
        starts = np.r_[0, np.bincount(rows, minlength=self.present.size).cumsum()]
        columns = np.r_[self.weights.indices[link], own][order]
        return side, link, order, columns.astype(np.int32), starts.astype(np.int32)

    def combined(self, weights: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """Σ_k D(weights[k]) × (the mean on side k), as a diagonal and a matrix on W's links.

        A side that has no neighbour counts as the location itself.
        """
        values, w = np.sum(self.shares * weights[:, self.rows], axis=0), self.weights
        return np.sum(weights * ~self.present, axis=0), csr_array(
            (values, w.indices, w.indptr), w.shape
        )

    def moves(self, shifts: np.ndarray | None = None) -> np.ndarray:
        """How far an anomaly goes from each side to the location, as (locations, sides, columns).

        The columns are those of the positions, with metres east and north for lon and lat. A side
        that has no neighbour mirrors the opposite one. On a blurred grid, `shifts` holds the x and
        y by which each value's centre of weight lies off its cell, as it does near an edge.
        """
        offsets = [*(self._in_plane() if self.frame.planar else ())]
        offsets += [*(self._on_globe() if self.frame.spherical else ())]
        moves = self._mean_moves(offsets)
        if shifts is None:
            return moves
        # Each location's own linear map from cells to all columns carries the shifts over.
        in_cells = moves[..., :2]
        squares = in_cells.mT @ in_cells + 1e-9 * np.eye(2)
        shifted = self._mean_moves([*(shifts[self.weights.indices] - shifts[self.rows]).T])
        shifted = (shifted - shifted[:, [1, 0, 3, 2]]) / 2  # Exchange must not pass for drift.
        return moves + shifted @ np.linalg.solve(squares, in_cells.mT @ moves)

    def _mean_moves(self, offsets: list[np.ndarray]) -> np.ndarray:
        moves = np.zeros((len(offsets), *self.present.shape))
        for k, offset in enumerate(offsets):
            found = -self._by_row(self.shares * offset)
            moves[k] = np.where(self.present, found, -found[[1, 0, 3, 2]])
        return moves.T

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self.rows, v, self.weights.shape[0]) for v in values])

    def _in_plane(self) -> np.ndarray:
        offsets = (self.positions[self.weights.indices, :2] - self.positions[self.rows, :2]).T
        for offset, period in zip(offsets, self.frame.periods, strict=True):
            offset -= period * np.round(offset / period) if period else 0
        return np.nan_to_num(offsets)

    def _on_globe(self) -> np.ndarray:
        """Each link in the plane that touches the globe at its own location."""
        lon, lat = self.positions[:, -2:].T
        east, north = unit_vectors(lon + 90, 0 * lat), unit_vectors(lon, lat + 90)
        places = unit_vectors(lon, lat)
        chords = places[self.weights.indices] - places[self.rows]
        offsets = np.array([np.vecdot(chords, axis[self.rows]) for axis in (east, north)])
        return np.nan_to_num(offsets) * 1e3 * EARTH_RADIUS_KM
