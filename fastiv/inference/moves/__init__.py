"""How a model's terms move when a column of the data does."""
