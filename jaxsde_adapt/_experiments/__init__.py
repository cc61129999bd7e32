"""Small runs of the model, whose findings choose a method or explain a failure."""
