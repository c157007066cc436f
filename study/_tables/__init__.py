"""Text tables: the one reader, and each kind of table but events."""
