"""The center as a gRPC service for operators: its queue, its store and its metrics."""
