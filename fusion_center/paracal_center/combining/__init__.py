"""One set of gains from many time slots: plain functions on arrays."""
