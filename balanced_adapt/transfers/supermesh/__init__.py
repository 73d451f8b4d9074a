"""Two meshes: search, clipping, exchange of cells and projection. No oceanography."""
