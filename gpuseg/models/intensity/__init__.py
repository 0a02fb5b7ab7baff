"""The class model: Gaussian intensity classes, with an optional bias field and priors."""
