"""The keywords of `fill_gaps`, and its table of options."""

from sdpd_dask.base.options import declared
from sdpd_dask.verbs.keywords import DataKeywords


class FillKeywords(DataKeywords, total=False):
    pass


FILL = declared(FillKeywords)
