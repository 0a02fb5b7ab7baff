"""Classes to which a network has given probabilities."""
