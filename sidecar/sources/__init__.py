"""Where secrets come from, and which source serves which path."""
