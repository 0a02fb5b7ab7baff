"""From an image to costs. All of it is written once, for NumPy and CuPy arrays alike."""
