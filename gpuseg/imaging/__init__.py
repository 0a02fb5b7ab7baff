"""Images in the layout that is solved: the scene, its intensity scale, filters and coarse grids."""
