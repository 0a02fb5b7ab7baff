"""Classes of like intensity, with shading and priors."""
