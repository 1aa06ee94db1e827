"""The native vault file. docs/format.md specifies it."""
