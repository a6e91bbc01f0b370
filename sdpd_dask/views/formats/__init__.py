"""The writers of `sdpd.export`. Each takes an output, a local path, and which table to write."""
