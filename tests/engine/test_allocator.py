from sdpd_dask.engine import allocator


def test_a_worker_s_own_setting_comes_back_after_the_last_task(monkeypatch):
    calls = []
    monkeypatch.setattr(allocator, "_set", lambda trim, mmap: calls.append(trim))
    monkeypatch.setattr(allocator.platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with allocator.reusing_memory():
        assert calls == []
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with allocator.reusing_memory():
        with allocator.reusing_memory():
            pass
        assert len(calls) == 1
    assert calls[0] > calls[1] == 65536
