"""From voxels to pixels: lights, camera, film and denoiser."""
