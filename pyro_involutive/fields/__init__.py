"""Coordinates for Gaussian fields that account for the data, whatever the hyperparameters."""
