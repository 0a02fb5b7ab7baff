"""The public calls: from a caller's arrays to a `Scene`, and from its costs to a result."""
