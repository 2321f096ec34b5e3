"""Running a layout from shared storage as a Kubernetes Indexed Job."""
