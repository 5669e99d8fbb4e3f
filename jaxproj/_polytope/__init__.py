"""Other questions about B(f) than its nearest point."""
