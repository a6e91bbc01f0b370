"""Filling a panel's gaps with the help of a fit."""
