"""Launch the kernels of `kernels/` through CuPy, which is imported only by the first launch."""
