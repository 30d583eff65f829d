"""A scene on the device: the instance table, the accels and the tables of materials."""
