"""The pixel classifier, which is trained on strokes that are samples of classes."""
