"""What the user can do to a project. Each action takes its `Study`, and returns a `Change`."""
