"""Warm-up: a schedule, and estimators of step size, mass and trajectory length."""
