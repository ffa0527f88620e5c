"""The built-in models, and the interface that every model follows."""
