"""The models, each of which is fitted to a `Scene` on the CPU and gives a data term."""
