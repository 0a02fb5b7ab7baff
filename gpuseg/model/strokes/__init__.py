"""Classes that strokes mark: their appearance, and the distance to them."""
