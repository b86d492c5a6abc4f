"""Which server takes each client's request, and along which path."""
