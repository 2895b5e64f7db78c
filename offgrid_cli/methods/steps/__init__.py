"""Steps that methods of any family share, before and after their own work."""
