"""The daemon: lock state, control socket, reload, start and stop."""
