"""Every target, by name."""

from fuzz.targets import config, daemon, imports, names, vaults

TARGETS = imports.TARGETS | vaults.TARGETS | names.TARGETS | config.TARGETS | daemon.TARGETS
