"""Reading users' files: YAML and JSON documents, and tables of latency, traces and demand."""
