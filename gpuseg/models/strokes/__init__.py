"""Strokes: what they mark, which model they call for, and what those models share."""
