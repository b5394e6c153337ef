"""`sample`: parallel chains, checkpoints and ArviZ data."""
