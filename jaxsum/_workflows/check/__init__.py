"""`jaxsum check`: this device's accuracy and speed, and whether its compiler is sound."""
