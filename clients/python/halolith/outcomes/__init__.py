"""What the SDK's calls give back."""
