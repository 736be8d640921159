"""The settings and their loader, URLs, secrets and sensor descriptions. Internal."""
