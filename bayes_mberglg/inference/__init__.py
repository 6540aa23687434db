"""From a Design to an estimate or a posterior."""
