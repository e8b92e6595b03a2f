"""Channel files and alphabets in, result files out, and the Sionna adapter."""
