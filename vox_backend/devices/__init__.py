"""Where kernels run. `runtime.selection.get_device` chooses the device."""
