"""Opening any supported input as one panel: a lazy array of values by time and location.

`opening.open_panel` is the way in, and returns a `panel.Panel`. The modules in `readers` handle the
formats, those in `time` put the time labels on a regular axis, and those in `space` describe the
locations. The rest of the package therefore never needs to know the input's format.
"""
