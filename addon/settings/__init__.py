"""The settings that are saved in a .blend file.

A file stores names and enum numbers, and leaves defaults out, so none of the three may change
without a new FORMAT_VERSION and a migration.
"""
