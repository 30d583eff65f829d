"""From a scene on the device to pixels: the tracers, the film and the denoiser."""
