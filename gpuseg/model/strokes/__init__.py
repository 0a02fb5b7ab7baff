"""What the two models from strokes share, and the choice between them."""
