"""Protocol buffers of the paracal services, and the code generated from them."""
