"""A reader for each format that holds labelled arrays. Each gives the values as stored."""
