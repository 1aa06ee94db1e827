"""Audit events, logs, metrics and health endpoints."""
