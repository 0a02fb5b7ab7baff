"""Regions that are found by their shape: the brain in a head, and the body in a CT."""
