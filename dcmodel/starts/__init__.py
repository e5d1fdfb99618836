"""Where a run begins: at the user's point, a random one, a repaired one, or the last answer."""
