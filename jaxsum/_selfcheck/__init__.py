"""The promises, tried on the user's own devices."""
