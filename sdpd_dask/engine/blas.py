"""Keeping BLAS to one thread while tasks run, since the tasks already use every core."""

import functools

from threadpoolctl import ThreadpoolController

from sdpd_dask.engine.setting import SharedSetting

_controller = functools.cache(ThreadpoolController)
_ONE_THREAD = SharedSetting(lambda: _controller().limit(limits=1, user_api="blas"))


def single_threaded() -> SharedSetting:
    return _ONE_THREAD
