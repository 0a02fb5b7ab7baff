"""From a `Scene` to its `Costs`. Knows no files.

Models are fitted on the host. Only `scene`, `costs` and `network.probabilities` also take CuPy
arrays.
"""
