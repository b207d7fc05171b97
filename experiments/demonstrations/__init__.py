"""What jaxnt is for: each applies it to one task, and draws a figure."""
