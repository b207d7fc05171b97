"""What a pickled layer holds, and the reading of earlier releases' files."""
