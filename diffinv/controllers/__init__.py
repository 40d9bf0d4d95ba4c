"""Controllers: one small file each, on the interface in `base`."""
