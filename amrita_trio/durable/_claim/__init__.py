"""One claimed run: its interpreter, and the checkpoints, inbox and history that are stored."""
