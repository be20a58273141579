"""Linear systems. Each serves as a filter after a controller and as a block, and the general two as a controller."""
