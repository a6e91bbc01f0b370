from sdpd_dask.models.base import Model


class Efficient(Model):
    pass
