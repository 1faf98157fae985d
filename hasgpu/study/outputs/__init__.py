"""What people and programs get from a stored run."""
