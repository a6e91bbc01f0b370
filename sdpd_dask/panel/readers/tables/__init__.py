"""Reading a panel from a table: CSV and other text, xlsx, Parquet, Stata or a DataFrame.

`opening.open_table` is the way in. `rows` and `sheet` read the cells, `layout` decides what each
column holds, and `pivot` arranges the values by time and location. A table is read in pieces of
consecutive rows, so it need not fit in memory.
"""
