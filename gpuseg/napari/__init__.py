"""The napari plug-in: layers and widgets. The numerics are in `gpuseg.napari.live`."""
