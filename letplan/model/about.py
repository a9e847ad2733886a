"""What the program says about itself."""

__version__ = "0.1.0"

DISCLAIMER = "letplan is research software, not a medical device. Do not use it to treat patients."
