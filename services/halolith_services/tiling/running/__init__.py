"""Running a flow's tasks: in this process, on workers, or as shards."""
