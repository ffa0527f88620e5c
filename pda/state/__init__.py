"""Fields, grids, bounds and smooth random fields."""
