"""The mathematics, on arrays in memory. Series are rows: shapes are (locations, times)."""
