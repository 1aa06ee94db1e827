"""Validated settings: `model` holds their types and `load` reads them from a file."""
