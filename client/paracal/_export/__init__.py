"""Internal: a solution in the formats that stations and pipelines load."""
