"""Turns descriptions into arrays for the compiled core. Nothing else imports `_core`."""
