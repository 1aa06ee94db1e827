"""A pure tree and policy, and the adapters that show them as FUSE, a shared layout or plain files."""
