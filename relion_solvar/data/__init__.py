"""From stacks to batches: reading, the cache, sharding and the memory plan."""
