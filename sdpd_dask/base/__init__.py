"""Errors, options, storage and text: what every other room stands on."""
