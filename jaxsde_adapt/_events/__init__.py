"""What moves the state besides the drift and the diffusion: walls, resets and jumps."""
