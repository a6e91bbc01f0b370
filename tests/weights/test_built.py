"""Built weights, against libpysal's."""

import libpysal
import numpy as np
import pytest
import xarray as xr
from libpysal.cg import KDTree

import sdpd_dask as sdpd
from sdpd_dask.weights.sphere import EARTH_RADIUS_KM
from tests.support import dense_weights, field

RNG = np.random.default_rng(0)
PLANE = RNG.uniform(0, 100, (80, 2))
GLOBE = np.c_[RNG.uniform(-180, 180, 80), RNG.uniform(-89, 89, 80)]
QUIET = {"silence_warnings": True}


def built(points, weights, names=("lon", "lat")):
    coords = {name: ("location", axis) for name, axis in zip(names, points.T, strict=True)}
    data = xr.DataArray(RNG.random((9, len(points))), coords, ("time", "location"))
    return dense_weights(sdpd.fit(data, weights, normalize="none"))


@pytest.mark.parametrize("kind", ["rook", "queen"])
def test_grids(kind):
    expected = libpysal.weights.lat2W(6, 8, rook=kind == "rook").full()[0]
    assert (dense_weights(sdpd.fit(field(), kind, normalize="none")) == expected).all()


@pytest.mark.filterwarnings("ignore:The KDTree class is deprecated:FutureWarning")
def test_nearest_on_the_plane_and_on_the_sphere():
    assert (built(PLANE, "knn:5", "xy") == libpysal.weights.KNN(PLANE, 5, **QUIET).full()[0]).all()
    tree = KDTree(GLOBE, distance_metric="Arc", radius=EARTH_RADIUS_KM)
    assert (built(GLOBE, "knn:5") == libpysal.weights.KNN(tree, 5, **QUIET).full()[0]).all()


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize(
    ("kernel", "alpha"), [("", None), (":inverse", -1), (":inverse-square", -2)]
)
def test_a_band(kernel, alpha):
    options = {"binary": alpha is None, "alpha": alpha or -1, **QUIET}
    expected = libpysal.weights.DistanceBand(PLANE, 20, **options).full()[0]
    np.testing.assert_allclose(built(PLANE, f"distance:20{kernel}", "xy"), expected)


def test_a_band_of_great_circles():
    km = np.array([[libpysal.cg.arcdist(a, b, EARTH_RADIUS_KM) for b in GLOBE] for a in GLOBE])
    expected = np.where(km <= 3000, 1 / (km + np.eye(80)), 0) * (1 - np.eye(80))
    np.testing.assert_allclose(built(GLOBE, "distance:3000km:inverse"), expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Setting the shape on a NumPy:DeprecationWarning:libpysal")
@pytest.mark.parametrize("kernel", ["triangular", "quadratic", "quartic", "gaussian"])
def test_kernels(kernel):
    for ours, theirs in ("distance:20", {"bandwidth": 20}), ("knn:4", {"k": 4, "fixed": False}):
        expected = libpysal.weights.Kernel(PLANE, function=kernel, **theirs, **QUIET).full()[0]
        found = built(PLANE, f"{ours}:{kernel}", "xy")
        np.testing.assert_allclose(found, expected * (1 - np.eye(80)), atol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_ties_poles_and_the_date_line(dtype):
    points = [(0.3, 0), (0.1, 0), (0.2, 0), (179.9, 0), (-179.9, 0), (0, 90), (77, 90), (9, 90)]
    weights = built(np.array(points, dtype), "knn:1")
    assert weights.argmax(axis=1).tolist() == [2, 2, 0, 4, 3, 6, 5, 5]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("knn:80", "from 1 to 79"),
        ("knn:x", "from 1 to 79"),
        ("knn:3:gausian", "did you mean 'gaussian'"),
        ("distance:250", "like distance:250km"),
        ("knn", "did you mean 'knn:8'"),
    ],
)
def test_refusals(weights, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        built(GLOBE, weights)


def test_a_band_that_would_make_w_dense_is_refused():
    with pytest.raises(sdpd.SdpdError, match="shorter distance"):
        built(RNG.uniform(0, 1, (100_000, 2)), "distance:500km")
