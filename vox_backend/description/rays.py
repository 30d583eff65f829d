"""The types of ray, as bits of a visibility mask. kernels/trace/ray.h explains them."""

CAMERA, DIFFUSE, GLOSSY, TRANSMISSION, VOLUME, SHADOW = (1 << bit for bit in range(6))
ALL_RAYS = 63
BESIDE_MESHES, TO_SHADOWLESS = 64, 128
CATCHER = 256
"""On an object, it marks a shadow catcher; on a light, one that is none."""
SHADOW_SETS = tuple(1 << bit for bit in range(9, 16))
LIGHT_SETS = tuple(1 << bit for bit in range(16, 30))
SINGULAR, REFLECTION = 64, 128
"""A program sees them among a ray's traits, beside the bits of its type."""
IN_GLASS = 1 << 16
"""The only bit of a volume that fills glass."""
