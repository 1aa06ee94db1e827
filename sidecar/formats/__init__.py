"""Vault files of every format that hushfs reads or writes, one module each."""
