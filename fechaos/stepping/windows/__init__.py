"""The S-system window by window."""
