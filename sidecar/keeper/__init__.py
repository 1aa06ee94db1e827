"""The keeper: the child process that holds the keys of one source, and its client."""
