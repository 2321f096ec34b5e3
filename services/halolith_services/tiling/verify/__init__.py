"""Checking how well a mask prints: edge placement errors, defects and mask-rule violations."""
