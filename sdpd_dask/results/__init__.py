"""The variables of a result, its provenance, and storing and reopening it safely."""
