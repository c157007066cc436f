"""Images: runs, masks and statistic maps."""
