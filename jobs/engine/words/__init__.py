"""Text -> words -> counts."""
