"""The user's state: how it is stored, and how it comes back."""
