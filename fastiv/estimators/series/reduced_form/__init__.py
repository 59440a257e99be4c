"""`reduced_form` and its binned means."""
