"""One step of a path, with all that happens within it: the scheme, the observable and events."""
