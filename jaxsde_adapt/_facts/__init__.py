"""What is read from the text of a model: its constants, its steps, and its structure in time."""
