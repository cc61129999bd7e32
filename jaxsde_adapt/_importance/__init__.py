"""Finding a change of the noise that makes the rare paths which carry a value common."""
