"""Agents in other processes, reached over gRPC."""
