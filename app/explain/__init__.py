"""Results and policies in words and tables."""
