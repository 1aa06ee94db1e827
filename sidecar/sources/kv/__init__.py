"""The `vault` source: a KV version 2 engine of HashiCorp Vault or OpenBao."""
