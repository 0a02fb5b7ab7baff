"""Objects, their properties and their surfaces. It knows only label maps."""
