"""Every model, by the name that users give. A model is imported only when it is needed."""

MODELS = {
    "stationary": "sdpd_dask.models.stationary.model:Stationary",
    "generalized": "sdpd_dask.models.generalized.model:Generalized",
    "transport": "sdpd_dask.models.transport.model:Transport",
    "classic": "sdpd_dask.models.classic.model:Classic",
    "var": "sdpd_dask.models.var:VectorAutoregression",
}
