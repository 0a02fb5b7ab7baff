"""The Potts energy of a scene: its data term, priors, edge weights and constraints."""
