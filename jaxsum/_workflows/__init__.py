"""The commands, each as a Python function, and the settings that they share."""
