"""From triangles to leaves: measure, snap to the grid, rasterize, paint and fill."""
