"""What a job does: its plan, its products, the stages that make them, and the flows."""
