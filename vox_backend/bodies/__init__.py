"""From a description's bodies to their voxels: the plan, its tasks, and the cache of results."""
