"""The model of objects that strokes mark. It belongs to its image."""
