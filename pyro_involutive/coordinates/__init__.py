"""Coordinates in which a hierarchical posterior is close to a standard normal."""
