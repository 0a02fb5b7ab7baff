"""The model's passes over all voxels, on a card. Each module mirrors one that runs on the host."""
