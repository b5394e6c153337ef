"""Non-reversible parallel tempering around any chain, and the evidence."""
