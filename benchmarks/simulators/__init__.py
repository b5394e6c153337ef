"""Simulators without a gradient, from the default start."""
