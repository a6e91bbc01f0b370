"""The figures of `sdpd.plot` and the report. `choice` picks the one that suits an output."""
