"""Layer 3: noise, meshes, refinement and single paths."""
