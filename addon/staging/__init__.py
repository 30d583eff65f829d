"""From a model to a finished picture: shots, looks and sprite sheets."""
