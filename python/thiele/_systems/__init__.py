"""A contract on a basis as linear systems, and the running of those on a book."""
