"""What must hold for any problem, on batches whose structure is drawn."""
