"""`jaxsum network`: each scenario is a drop of users among several cells."""
