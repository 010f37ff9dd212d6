"""The page that `listen --view` serves."""
