"""The models: a module or package for each, listed in `registry`, and the protocol they follow."""
