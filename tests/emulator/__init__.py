"""Runs the CUDA sources on the CPU, under the back end's own host code.

Only CuPy is replaced: `arrays` has its arrays, `launch` its raw kernels, and `gpu` puts them
together as a module. This tests logic and addressing, and says nothing of speed.
"""
