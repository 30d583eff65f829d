"""What a frame needs of other frames and of the camera: the fit, held poses and the shutter."""
