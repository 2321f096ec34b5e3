"""From an electron microscope's picture to edges in its design."""
