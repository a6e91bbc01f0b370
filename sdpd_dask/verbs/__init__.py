"""The public functions, each in a module of its own name.

A module here checks the arguments, opens the inputs and calls the package that does the statistics.
A function that reads a panel or writes a store does so as a `skeleton.Job`, which its command
shares.
"""
