"""The types of ray, as bits of a visibility mask. kernels/trace/ray.h explains them."""

CAMERA, DIFFUSE, GLOSSY, TRANSMISSION, VOLUME, SHADOW = (1 << bit for bit in range(6))
ALL_RAYS = 63
BESIDE_MESHES, TO_SHADOWLESS = 64, 128
