"""jaxsum inside other frameworks. No mathematics lives here."""
