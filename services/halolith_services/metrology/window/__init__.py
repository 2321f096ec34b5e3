"""How a mask prints through focus and dose."""
