"""Epochs, Earth orientation and rotations. Import `Epoch` and `transform` from `jaxfg`."""
