"""The types of ray, as bits of a visibility mask. kernels/trace/ray.h explains them."""

CAMERA, DIFFUSE, GLOSSY, TRANSMISSION, VOLUME, SHADOW = (1 << bit for bit in range(6))
ALL_RAYS = 63
TO_SHADOWLESS = 128
CATCHER = 256
"""The bit of an object that is a shadow catcher, and of a light that is not one."""
SHADOW_SETS = tuple(1 << bit for bit in range(9, 16))
LIGHT_SETS = tuple(1 << bit for bit in range(16, 30))
SINGULAR, REFLECTION = 64, 128
"""Two more bits that a program sees among a ray's traits, beside those of its type."""
IN_GLASS = 1 << 16
"""The only bit of a volume that fills glass."""
