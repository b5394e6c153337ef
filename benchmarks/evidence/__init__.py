"""The evidence beside nested samplers."""
