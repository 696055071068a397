"""What `refined` searches for, one folder a feature, and what those searches share."""
