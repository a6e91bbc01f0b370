"""A reader for each format, and the choice of a variable and a part of it."""
