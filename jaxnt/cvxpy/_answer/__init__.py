"""The values, the objective and the status that a user gets, on the user's own model."""
