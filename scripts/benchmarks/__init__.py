"""Speed as a ratio to a peer in the same run. Each benchmark checks its result first."""
