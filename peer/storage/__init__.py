"""What is on disk: the user's file, what lies beside it, and the worker that uses them."""
