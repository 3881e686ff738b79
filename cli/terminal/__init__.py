"""What the user sees: progress, summaries, and the streams that carry them."""
