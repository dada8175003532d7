"""Finding a multilevel fit's group effects, and their log priors."""
