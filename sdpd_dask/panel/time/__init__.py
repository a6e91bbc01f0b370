"""The times of a panel.

The models need equally spaced steps. `labels` decodes what a file stores into dates, with the help
of `spellings`, `numerals` and `zones`. `axis` numbers those as steps, and `future` continues them
for forecasts.
"""
