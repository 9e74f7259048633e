"""Compiled loops: arrays in, arrays out. Nothing here is public."""
