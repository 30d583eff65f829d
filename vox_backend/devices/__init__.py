"""Where kernels run. `selection.get_device` chooses."""
