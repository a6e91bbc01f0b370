import contextlib
import json
import warnings

import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sdpd_dask as sdpd
from sdpd_dask.base.keywords import OPENING
from sdpd_dask.base.options import Options
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.resolve import resolve_weights
from sdpd_dask.weights.saving import WRITERS
from tests.support import dense_weights

IDS = ["b", "a", "10", "2", "01001", "NA"]
W = np.array([[0, 1, 0, 2, 0, 0], [3, 0, 1, 0, 0, 0], [0, 0.5, 0, 0, 4, 0],
              [1, 0, 0, 0, 1, 0], [0, 0, 2, 1, 0, 0], [0, 0, 0, 0, 0, 0]])  # fmt: skip
FRAME = pd.DataFrame(W, IDS, IDS)
SHUFFLED = FRAME.iloc[[3, 5, 1, 0, 4, 2], [2, 0, 5, 4, 1, 3]]
by_position = pytest.mark.filterwarnings("ignore:.* matched to them by position")


def resolved(weights, ids=IDS, size=6):
    coords = xr.Dataset(coords={} if ids is None else {"location": np.array(ids, object)})
    space = Space(("location",), (size if ids is None else len(ids),), coords)
    return resolve_weights(weights, space, Options(OPENING, {})).matrix.toarray()


def pysal():
    links = {name: row[row != 0] for name, row in FRAME.iterrows()}
    neighbours = {name: list(row.index) for name, row in links.items()}
    values = {name: list(row) for name, row in links.items()}
    return libpysal.weights.W(neighbours, values, silence_warnings=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: W.tolist(),
        lambda: scipy.sparse.lil_matrix(W),
        lambda: sparse.COO(W),
        lambda: sparse.GCXS(W),
        lambda: SHUFFLED,
        lambda: SHUFFLED.reset_index(),
        lambda: xr.DataArray(SHUFFLED, dims=("a", "b")),
        lambda: xr.DataArray(sparse.COO(W), {"a": IDS, "b": IDS}),
        lambda: FRAME.stack().reset_index(),
        pysal,
        lambda: libpysal.graph.Graph.from_W(pysal()),
    ],
)
@by_position
def test_objects_are_aligned_by_id(make):
    assert (resolved(make()) == W).all()


@pytest.mark.parametrize(
    "text",
    [
        SHUFFLED.to_csv(),
        SHUFFLED.to_csv(sep=";", decimal=",", index_label="id"),
        FRAME.to_csv(index=False),
        FRAME.to_csv(header=False),
        FRAME.to_csv(index=False, header=False, sep=" "),
        pd.DataFrame(W).to_csv(),
        FRAME.rename(index={"01001": "1001"}, columns={"01001": "1001"}).to_csv(),
        FRAME.stack().to_csv(header=False),
        FRAME.stack().rename_axis(["from", "to"]).swaplevel().to_csv(header=["weight"]),
    ],
    ids=lambda text: text[:12],
)
@by_position
def test_tables(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    assert (resolved(tmp_path / "w.csv") == W).all()


@pytest.mark.parametrize("header", ["3", "0 3 layer id"])
def test_gal_and_gwt_keep_a_location_without_links(tmp_path, header):
    (tmp_path / "w.gal").write_text(f"{header}\nNA 0\n\n01001 1\nb\nb 1\n01001\n")
    (tmp_path / "w.gwt").write_text(f"{header}\n01001 b 1\nb 01001 1\n")
    expected, ids = [[0, 0, 1], [0, 0, 0], [1, 0, 0]], ["b", "NA", "01001"]
    assert resolved(tmp_path / "w.gal", ids).tolist() == expected
    with pytest.warns(sdpd.SdpdWarning, match="islands: 'NA'"):
        assert resolved(tmp_path / "w.gwt", ids).tolist() == expected


@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_are_matched_by_position_with_a_warning_if_the_data_have_names(first):
    numbered = pd.DataFrame(W, np.arange(6) + first, np.arange(6) + first).iloc[::-1, ::-1]
    for weights in numbered, W:
        with pytest.warns(sdpd.SdpdWarning, match="'b', 'a', '10'.* by position"):
            assert (resolved(weights) == W).all()
        assert (resolved(weights, None) == W).all()
        assert (resolved(weights, list("123456")) == W).all()
    with pytest.warns(sdpd.SdpdWarning, match="the data do not.* by position"):
        assert (resolved(FRAME, None) == W).all()


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr", "pydata", "npy"])
@by_position
def test_arrays_as_their_libraries_save_them(tmp_path, form):
    path = tmp_path / ("w.npy" if form == "npy" else "w.npz")
    if form in ("pydata", "npy"):
        np.save(path, W) if form == "npy" else sparse.save_npz(path, sparse.COO(W))
    else:
        scipy.sparse.save_npz(path, scipy.sparse.csr_array(W).asformat(form))
    assert (resolved(path) == W).all()


@pytest.mark.parametrize("matrix", [W, W + W.T, W - W.T])
@pytest.mark.parametrize("storage", [np.array, scipy.sparse.coo_array])
@by_position
def test_matrix_market_as_scipy_writes_it(tmp_path, matrix, storage):
    scipy.io.mmwrite(tmp_path / "w.mtx", storage(matrix))
    assert (resolved(tmp_path / "w.mtx") == matrix).all()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (W[:5, :5], "5 × 5, but the data have 6"),
        (W[:5], "must be square"),
        (np.where(W == 4, np.nan, W), "NaN .*'10'"),
        (FRAME.rename(index={"a": "z"}, columns={"a": "z"}), r"lacks 1 .*'a'.* has 'z'"),
        (FRAME.rename(index={"a": "b"}), "'b' twice"),
        (3, "cannot use a int"),
    ],
)
def test_refusals(weights, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        resolved(weights)


def test_a_diagonal_is_zeroed_and_extra_ids_are_named():
    with pytest.warns(sdpd.SdpdWarning, match="diagonal"):
        assert (resolved(FRAME + np.eye(6)) == W).all()
    with pytest.warns(sdpd.SdpdWarning, match="dropped: 'b'"):
        assert (resolved(FRAME, IDS[1:]) == W[1:, 1:]).all()


def test_a_result_s_w_follows_its_grid_s_labels():
    truth = sdpd.simulate("rook", (4, 5), 9)
    turned = truth.y.transpose("time", "column", "row")[:, ::-1]
    found, expected = sdpd.fit(turned, truth), sdpd.fit(turned, "rook")
    np.testing.assert_allclose(dense_weights(found), dense_weights(expected))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.gal", "1000000000\n1 0\n"),
        ("w.gal", "400000000\n1 399999999\n2\n"),
        ("w.gwt", "0 1000000000 a b\n1 2 1\n"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n400000000 400000000 1\n1 2 1\n"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n6 6 99999999999\n1 2 1\n"),
        ("w.mtx", "%%MatrixMarket matrix array real general\n1000000 1000000\n1\n"),
    ],
)
def test_a_header_s_claims_take_no_memory(tmp_path, name, text):
    import tracemalloc

    (tmp_path / name).write_text(text)
    tracemalloc.start()
    with pytest.raises(sdpd.SdpdError):
        resolved(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


names = st.lists(st.text("abé019=-,;", min_size=1, max_size=4), min_size=2, max_size=9, unique=True)


@settings(max_examples=150)
@given(st.sampled_from(list(WRITERS)), names, st.integers(0, 99), st.booleans())
@by_position
def test_every_format_round_trips(tmp_path_factory, suffix, ids, seed, labelled):
    rng, size = np.random.default_rng(seed), len(ids)
    links = np.triu(rng.random((size, size)) < 0.4, 1)
    matrix = (links | links.T) * (1.0 if suffix == ".gal" else rng.standard_normal((size, size)))
    path = tmp_path_factory.mktemp("weights") / f"w{suffix}"
    path.write_bytes(WRITERS[suffix](scipy.sparse.csr_array(matrix), ids if labelled else None))
    order = rng.permutation(size) if labelled and suffix != ".mtx" else np.arange(size)
    found = resolved(path, [ids[k] for k in order] if labelled else None, size)
    assert (found == matrix[np.ix_(order, order)]).all()


edits = st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(
    [b"", b"\n", b" ", b",", b"-1", b"9" * 12, b"nan", b"\0", b"\xff", b'"', b"x"]))  # fmt: skip


@settings(max_examples=400)
@given(st.sampled_from([*WRITERS, ".txt"]), st.lists(edits, min_size=1, max_size=3))
def test_mangled_files_raise_only_our_error(tmp_path_factory, suffix, changes):
    matrix = scipy.sparse.csr_array((W != 0) * 1.0)
    content = WRITERS[suffix](matrix, IDS) if suffix in WRITERS else FRAME.to_csv().encode()
    for where, cut, insert in changes:
        at = int(where * len(content))
        content = content[:at] + insert + content[at + cut :]
    (path := tmp_path_factory.mktemp("mangled") / f"w{suffix}").write_bytes(content)
    with warnings.catch_warnings(), contextlib.suppress(sdpd.SdpdError):
        warnings.simplefilter("ignore", sdpd.SdpdWarning)
        found = resolved(path)
        assert found.shape == (6, 6)
        assert np.isfinite(found).all()


def test_the_weights_command_builds_summarises_and_saves(tmp_path, sdpd_command):
    (places := tmp_path / "places.csv").write_text("id,x,y\na,0,0\nb,1,0\nc,3,0\nd,9,0\n")
    command = ("weights", "--coordinates", places, "-w", "distance:2", "-o", tmp_path / "w.npz")
    facts = json.loads(sdpd_command(*command, "--json").out)
    assert (facts["links"], facts["islands"], facts["components"]) == (4, 1, 2)
    assert scipy.sparse.load_npz(tmp_path / "w.npz").toarray()[1].tolist() == [0.5, 0, 0.5, 0]
    assert "exists already" in sdpd_command(*command).err
    sdpd_command("weights", "-w", tmp_path / "w.npz", "-o", tmp_path / "w.gwt")
    assert resolved(tmp_path / "w.gwt", list("dcba"))[2].tolist() == [0, 0.5, 0, 0.5]
