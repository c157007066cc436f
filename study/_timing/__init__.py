"""When events happened and when scans were taken, and what that design can estimate."""
