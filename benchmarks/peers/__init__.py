"""What jaxsum is measured against."""
