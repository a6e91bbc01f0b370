"""Comparing and matching location ids.

The data, the weights, the coordinates and the shapes may each list the locations in another order,
and type the same id as a number or as text. Their readers match them through these functions, which
compare ids as text.
"""

import logging
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sdpd_dask.panel.readers.tables.cells import label

log = logging.getLogger(__name__)


def as_ids(labels: Iterable[Any]) -> pd.Index:
    """Labels of any type as an index of text."""
    return pd.Index([label(name) for name in labels], dtype=object)


def are_names(ids: np.ndarray) -> bool:
    """Whether ids are real names or codes, and not just the row numbers counted from 0 or 1."""
    if len(ids) and label(ids[0]) in ("0", "1"):
        first = int(label(ids[0]))
        counts = np.arange(first, first + len(ids))
        return not np.array_equal(ids, counts) and not as_ids(ids).equals(as_ids(counts))
    return True


def positions(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each wanted id stands among distinct others, or -1.

    Other tools turn 01001 into 1001, so leading zeros, and case too, are ignored if that matches
    more ids and confuses none.
    """
    found = among.get_indexer(wanted)
    if (found < 0).any():
        bare = [
            ids.map(lambda name: re.sub(r"^0+(?=\d+$)", "", name.lower()))
            for ids in (among, wanted)
        ]
        if bare[0].is_unique and bare[1].nunique() == wanted.nunique():
            again = bare[0].get_indexer(bare[1])
            if (again < 0).sum() < (found < 0).sum():
                log.info("ids are matched without regard to case and leading zeros")
                return again
    return found
