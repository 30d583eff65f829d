"""All that concerns other frames: what moves, keyframes, and evaluating a scene at a time."""
