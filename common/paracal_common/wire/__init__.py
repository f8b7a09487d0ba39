"""Everything that center, agents and clients share of gRPC. An in-process solve never loads it."""
