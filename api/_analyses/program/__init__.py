"""The way in and out for a user's own program: from scans to arguments, and draws to maps."""
