"""Calls on other servers."""
